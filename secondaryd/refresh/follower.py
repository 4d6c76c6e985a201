"""Joins one zone's refresh machine to the world: events go in, and its actions are carried out."""

import sys
from collections import deque
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

from secondaryd import log
from secondaryd.config.remotes import Remote
from secondaryd.errors import InternalError, Whose
from secondaryd.net.address import Endpoint
from secondaryd.peers.faults import PeerFault
from secondaryd.peers.peer import Peers
from secondaryd.refresh import diagnosis, events, outages
from secondaryd.refresh.announced import MAX_SERIALS
from secondaryd.refresh.crowd import Crowd
from secondaryd.refresh.machine import Refresh
from secondaryd.refresh.primary import PrimaryState
from secondaryd.refresh.query import SerialQuery
from secondaryd.refresh.steps import IDLE, Committing, Receiving
from secondaryd.refresh.transfer import IncomingTransfer, our_copy
from secondaryd.runtime.gathering import Gathering
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.runtime.schedule import AFTER_A_BUG, Alarm, Scheduler
from secondaryd.status import PrimaryStatus
from secondaryd.store.header import Header
from secondaryd.store.tables import KnownWord
from secondaryd.totals import Totals
from secondaryd.zones.edits import Discard
from secondaryd.zones.labels import require_same_owner
from secondaryd.zones.state import PendingCommand, SourceCondition, SourceReport, ZoneState
from secondaryd.zones.table import ZoneTable

_ENDS_A_TRANSFER = events.Committed, events.Failed, events.NothingNew
_AT_REST = SourceCondition("secondary")
_TRANSFERRING = SourceCondition("secondary", is_transferring=True)


class Followers:
    """What all followers share. The work under way is listed here, so that a zone at rest has no tables of its own."""

    def __init__(self, scheduler: Scheduler, zones: ZoneTable, peers: Peers, chance: Callable[[], float]) -> None:
        self.scheduler = scheduler
        self.zones = zones
        self.peers = peers
        self.chance = chance
        self.totals = Totals()  # By the primary's address
        self.outages: dict[Endpoint, outages.Outage] = {}
        self.queries: dict[PrimaryState, SerialQuery] = {}
        self.transfers: dict[PrimaryState, IncomingTransfer] = {}
        self.callers: dict[Follower, list[PendingCommand]] = {}
        self._events: deque[tuple[Follower, events.Event]] = deque()
        self._is_pumping = False
        self._notices: dict[Follower, dict[int | None, list[Remote]]] = {}  # Who has announced each serial
        self._notified = Gathering(scheduler, self._heed_notices)
        self.crowd = Crowd(self.queries, self.transfers, scheduler.now)

    def note_notice(self, follower: "Follower", senders: Collection[Remote], serial: int | None) -> None:
        """In a flood, NOTIFY messages wait a moment, and those for one version then count as one."""
        notices = self._notices.setdefault(follower, {})
        known = notices.setdefault(serial if len(notices) < MAX_SERIALS else None, [])
        known += [sender for sender in senders if sender not in known]
        self._notified.add(follower)

    def _heed_notices(self, follower: "Follower") -> None:
        for serial, senders in self._notices.pop(follower, {}).items():
            follower.heed(senders, serial)

    def pump(self, follower: "Follower", event: events.Event) -> None:
        """The one way into a machine. An event that an action causes waits until all the actions are done."""
        if self._is_pumping:
            self._events.append((follower, event))
            return
        self._is_pumping = True
        try:
            follower.turn(event)
            while self._events:
                follower, event = self._events.popleft()
                follower.turn(event)
        finally:
            self._is_pumping = False

    async def maybe_overdue(self) -> set[bytes]:
        """The zones that have waited long for a serial. Only the queries under way are looked at."""
        found = set[bytes]()
        pace = Pace()
        for chunk in chunks(list(self.queries)):
            now = self.scheduler.now()
            slow = (self.queries.get(one) for one in chunk if diagnosis.waited(one, now) > diagnosis.LEAST_OVERDUE)
            found.update(query.origin for query in slow if query)
            await pace.rest()
        return found

    def cancel(self, primary: PrimaryState) -> None:
        """End a primary's work, and drop any event that it has already caused."""
        for work in self.queries.pop(primary, None), self.transfers.pop(primary, None):
            if work:
                work.cancel()
        if self._events:
            self._events = deque(one for one in self._events if getattr(one[1], "primary", None) is not primary)


class Follower(Alarm):
    """The source of a secondary zone; see `state.Source`. It has no task or socket of its own."""

    __slots__ = ("_awaits_start", "_condition", "_refresh", "_shared", "_zone")

    def __init__(self, shared: Followers, zone: ZoneState) -> None:
        super().__init__()
        self._shared = shared
        self._zone = zone
        self._refresh = Refresh(zone.config, our_copy(zone), shared.chance, shared.crowd)
        self._awaits_start = False
        self._condition: SourceCondition | None = _AT_REST

    @property
    def condition(self) -> SourceCondition:
        """It is worked out when it is first read after a turn."""
        if self._condition is None:
            self._condition = _condition(self._refresh)
        return self._condition

    def start(self) -> None:
        """Through the scheduler, which may not be running yet, and which takes many zones a few at a time."""
        self._awaits_start = True
        self._shared.scheduler.set(self, 0.0)

    def ring(self, scheduler: Scheduler) -> None:
        if not self._start_if_due():
            self._post(events.TimePassed())

    def pause(self) -> None:
        self._awaits_start = False
        self._post(events.Pausing())

    def stop(self, reason: str) -> None:
        self.pause()
        self._shared.scheduler.clear(self)
        self._fail_callers(reason)

    def store_changed(self) -> None:
        known = self._refresh.stored
        copy = our_copy(self._zone)
        if not self._zone.retired and (copy.header is not known.header or copy[1:] != known[1:]):
            self._post(events.StoreChanged(copy))

    def notified(self, primaries: Collection[Remote], serial: int | None) -> None:
        self._shared.note_notice(self, primaries, serial)

    def heed(self, primaries: Collection[Remote], serial: int | None) -> None:
        if self._zone.retired or self._zone.source is not self:
            return
        self._start_if_due()
        sources = tuple(primary for primary in self._refresh.primaries if primary.remote in primaries)
        self._post(events.Notified(sources, serial))

    def request(self, *, whole: bool) -> PendingCommand:
        caller = PendingCommand()
        self._start_if_due()
        self._shared.callers.setdefault(self, []).append(caller)
        self._post(events.Commanded(caller, whole))
        return caller

    def report(self, now: float) -> SourceReport:
        primaries = self._refresh.primaries
        fault = self._refresh.fault()
        running = [transfer.progress for primary in primaries if (transfer := self._shared.transfers.get(primary))]
        successes = [primary.succeeded_at for primary in primaries if primary.succeeded_at is not None]
        return SourceReport(
            error=str(fault) if fault else None,
            newest_known=self._refresh.newest_known(),
            next_attempt_at=self._next_attempt_at(now),
            succeeded_at=max(successes, default=None),
            progress=max(filter(None, running), key=lambda progress: progress.size, default=None),
            primaries=[_primary_status(one, self._zone.header, now, self._shared) for one in primaries],
            overdue_since=diagnosis.overdue_since(primaries, self._zone.config, self._zone.header, now),
        )

    def _next_attempt_at(self, now: float) -> float | None:
        """None while an attempt is under way."""
        if self._awaits_start:
            return now
        if all(primary.step is IDLE for primary in self._refresh.primaries):
            return max(now, min(primary.due for primary in self._refresh.primaries))
        return None

    # The machine's turns

    def _start_if_due(self) -> bool:
        if not self._awaits_start:
            return False
        self._awaits_start = False
        self._shared.pump(self, events.Configured(self._zone.config))
        return True

    def _post(self, event: events.Event) -> None:
        self._shared.pump(self, event)

    def turn(self, event: events.Event) -> None:
        """Give the machine one event, carry out its actions, and set its one timer. Only `Followers.pump` calls it."""
        scheduler = self._shared.scheduler
        try:
            for action in self._refresh.on(event, scheduler.now()):
                _ACTIONS[type(action)](self, action)
        except Exception:
            log.bug("refresh", zone=self._zone.origin)
            self._start_afresh()
        else:
            scheduler.set(self, 0.0 if self._awaits_start else self._refresh.wake_at)
        self._condition = None

    def _start_afresh(self) -> None:
        """After a bug of ours, the machine's state cannot be trusted. A new one starts a while later."""
        for primary in self._refresh.primaries:
            self._shared.cancel(primary)
        self._refresh = Refresh(self._zone.config, our_copy(self._zone), self._shared.chance, self._shared.crowd)
        self._fail_callers(str(InternalError()))
        self._awaits_start = True
        self._shared.scheduler.set(self, self._shared.scheduler.now() + AFTER_A_BUG)

    def _fail_callers(self, reason: str) -> None:
        for caller in self._shared.callers.pop(self, ()):
            caller.finish(reason)

    # The actions

    def _ask(self, action: events.AskSerial) -> None:
        shared = self._shared
        header = self._zone.header
        ours = header.soa_record if header else None
        peer = shared.peers.at(action.primary.remote.address)
        query = SerialQuery(self._zone.origin, action, ours, peer, shared.scheduler.now, self._query_ended)
        shared.queries[action.primary] = query
        query.start()

    def _query_ended(self, outcome: events.Answered | events.Failed) -> None:
        _remove(self._shared.queries, outcome.primary)
        if isinstance(outcome, events.Answered):
            self._shared.crowd.note_delivery(outcome.primary.remote)
            try:
                require_same_owner(self._shared.zones, self._zone, outcome.reply.fleet)
            except PeerFault as fault:
                outcome = events.Failed(outcome.primary, fault)
        if self._shared.outages or isinstance(outcome, events.Failed):
            outages.note(self._shared.outages, outcome, self._shared.scheduler.now())
        self._post(outcome)

    def _transfer(self, action: events.Transfer) -> None:
        shared = self._shared
        transfer = IncomingTransfer(self._zone, action, shared.peers, shared.zones, self._transfer_reported)
        shared.transfers[action.primary] = transfer
        transfer.start()

    def _transfer_reported(self, event: events.Event) -> None:
        if isinstance(event, _ENDS_A_TRANSFER):
            _remove(self._shared.transfers, event.primary)
        if isinstance(event, events.TransferReceived):
            self._shared.crowd.note_delivery(event.primary.remote)
        self._post(event)

    def _promote(self, action: events.Promote) -> None:
        if work := self._shared.queries.get(action.primary) or self._shared.transfers.get(action.primary):
            work.promote(action.priority)

    def _cancel(self, action: events.Cancel) -> None:
        self._shared.cancel(action.primary)

    def _commit(self, action: events.Commit) -> None:
        self._shared.transfers[action.primary].commit(action.deadline)

    def _extend(self, action: events.Extend) -> None:
        self._shared.zones.renew(self._zone, action.version, action.deadline)
        self._zone.last_success = sys.intern(f"SOA check with {action.primary.remote.name}")
        self.store_changed()

    def _obey(self, action: events.Obey) -> None:
        self._shared.zones.hear(self._zone, KnownWord(action.word, action.primary.remote.name))

    def _discard_kept_back(self, _: events.DiscardKeptBack) -> None:
        if kept_back := self._zone.kept_back:
            self._shared.zones.commit(self._zone, Discard(kept_back))

    def _finish(self, action: events.Finish) -> None:
        callers = self._shared.callers.get(self, [])
        for caller in [caller for caller in callers if caller is action.caller]:
            callers.remove(caller)
            caller.finish(str(action.fault) if action.fault else None)
        if not callers:
            self._shared.callers.pop(self, None)

    def _count(self, action: events.Count) -> None:
        self._shared.totals.add(str(action.primary.remote.address), action.name)

    def _log(self, action: events.LogLine) -> None:
        getattr(log, action.level)(action.phrase, zone=self._zone.origin, **action.values)


_ACTIONS: dict[type, Callable[[Follower, Any], None]] = {
    events.AskSerial: Follower._ask,
    events.Transfer: Follower._transfer,
    events.Promote: Follower._promote,
    events.Cancel: Follower._cancel,
    events.Commit: Follower._commit,
    events.Extend: Follower._extend,
    events.Obey: Follower._obey,
    events.DiscardKeptBack: Follower._discard_kept_back,
    events.Finish: Follower._finish,
    events.Count: Follower._count,
    events.LogLine: Follower._log,
}


def _remove(under_way: dict[PrimaryState, Any], primary: PrimaryState) -> None:
    """A dict keeps the room that it needed for a round of all zones, until it is cleared."""
    del under_way[primary]
    if not under_way:
        under_way.clear()


def _condition(refresh: Refresh) -> SourceCondition:
    failing = []
    has_fault = False
    is_transferring = False
    for primary in refresh.primaries:
        if isinstance(primary.step, (Receiving, Committing)):
            is_transferring = True
        if primary.fault:
            has_fault = True
            if primary.fault.whose is Whose.SOURCE:
                failing.append(str(primary.remote.address))
    is_behind = refresh.newest_known() is not None
    if not has_fault and not is_behind:
        return _TRANSFERRING if is_transferring else _AT_REST
    fault = refresh.fault()
    cause = fault.kind if fault else None
    upstream = diagnosis.inability(refresh.primaries)
    return _shared_condition("secondary", cause, tuple(failing), is_behind, is_transferring, upstream)


_shared_condition = lru_cache(maxsize=256)(SourceCondition)  # A primary that is down fails all its zones alike.


def _primary_status(primary: PrimaryState, header: Header | None, now: float, shared: Followers) -> PrimaryStatus:
    found = shared.peers.names.known(primary.remote.address.host)
    status = PrimaryStatus(
        name=primary.remote.name,
        address=str(primary.remote.address),
        serial=primary.serial,
        success_ago=None if primary.succeeded_at is None else now - primary.succeeded_at,
        transfers=primary.transfers,
        failures=primary.failures,
        hosts=list(found.hosts),
        lookup_error=found.error,
        drifted=primary.has_drifted_from(header),
    )
    if primary.fault and primary.fault.whose is Whose.SOURCE and primary.failed_at is not None:
        status.error = str(primary.fault)
        status.error_ago = now - primary.failed_at
    if outage := shared.outages.get(primary.remote.address):
        status.silent_for = now - outage.since
        status.silence = str(outage.fault)
    return status
