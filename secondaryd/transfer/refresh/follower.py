"""Joins one zone's refresh machine to the world: events go in, and its actions are carried out."""

from collections.abc import Callable, Collection
from functools import lru_cache, partial
from typing import Any

from secondaryd import log
from secondaryd.config.remotes import Remote
from secondaryd.peers.peer import Peers
from secondaryd.runtime.schedule import AFTER_A_BUG, Alarm, Scheduler
from secondaryd.status import PrimaryStatus
from secondaryd.totals import Totals
from secondaryd.transfer.causes import cause_of
from secondaryd.transfer.publisher import Publisher
from secondaryd.transfer.refresh import events
from secondaryd.transfer.refresh.contact import COMMITTING, IDLE, RECEIVING, Contact
from secondaryd.transfer.refresh.machine import Refresh
from secondaryd.transfer.refresh.query import SerialQuery
from secondaryd.transfer.refresh.transfer import IncomingTransfer, stored_zone
from secondaryd.transfer.state import PendingCommand, SourceCondition, SourceReport, ZoneState

_ENDS_A_TRANSFER = events.Committed, events.Failed, events.NothingNew
_AT_REST, _TRANSFERRING = SourceCondition("secondary"), SourceCondition("secondary", is_transferring=True)


class Followers:
    """What all followers share. The work under way is listed here, so that a zone at rest has no tables of its own."""

    def __init__(self, scheduler: Scheduler, publisher: Publisher, peers: Peers, chance: Callable[[], float]) -> None:
        self.scheduler, self.publisher, self.peers, self.chance = scheduler, publisher, peers, chance
        self.totals = Totals()  # By the primary's address
        self.queries: dict[Contact, SerialQuery] = {}
        self.transfers: dict[Contact, IncomingTransfer] = {}
        self.renewals: dict[Contact, events.Renew] = {}
        self.callers: dict[Follower, list[PendingCommand]] = {}


class Follower(Alarm):
    """The source of a secondary zone; see `state.Source`. It has no task or socket of its own."""

    __slots__ = ("_awaits_start", "_refresh", "_shared", "_zone", "condition")

    def __init__(self, shared: Followers, zone: ZoneState) -> None:
        super().__init__()
        self._shared, self._zone = shared, zone
        self._refresh = Refresh(zone.config, stored_zone(zone), shared.chance)
        self._awaits_start = False
        self.condition = _AT_REST

    def start(self) -> None:
        """Through the scheduler, which may not be running yet, and which takes many zones a few at a time."""
        self._awaits_start = True
        self._shared.scheduler.set(self, 0.0)

    def ring(self, scheduler: Scheduler) -> None:
        self._handle(events.TimePassed())

    def pause(self) -> None:
        self._awaits_start = False
        self._handle(events.Paused())

    def stop(self, reason: str) -> None:
        self.pause()
        self._shared.scheduler.clear(self)
        for caller in list(self._shared.callers.get(self, ())):
            self._finish(events.Finish(caller, reason))

    def store_changed(self) -> None:
        if not self._zone.retired:
            self._handle(events.StoreChanged(stored_zone(self._zone)))

    def notified(self, primaries: Collection[Remote], serial: int | None) -> None:
        sources = tuple(contact for contact in self._refresh.contacts if contact.remote in primaries)
        self._handle(events.Notified(sources, serial))

    def request(self, *, whole: bool) -> PendingCommand:
        caller = PendingCommand()
        self._shared.callers.setdefault(self, []).append(caller)
        self._handle(events.Commanded(caller, whole))
        return caller

    def report(self, now: float) -> SourceReport:
        refresh = self._refresh
        contacts, transfers = refresh.contacts, self._shared.transfers
        running = [transfer.progress for contact in contacts if (transfer := transfers.get(contact))]
        successes = [contact.succeeded_at for contact in contacts if contact.succeeded_at is not None]
        due = [contact.due for contact in contacts if contact.phase is IDLE]
        return SourceReport(
            error=refresh.error(),
            newest_known=refresh.newest_known(),
            next_attempt_at=now if self._awaits_start else min(due) if len(due) == len(contacts) else None,
            succeeded_at=max(successes, default=None),
            progress=max(filter(None, running), key=lambda progress: progress.size, default=None),
            primaries=[_primary_status(contact, now) for contact in contacts],
        )

    def _handle(self, event: events.Event) -> None:
        shared = self._shared
        if self._awaits_start:
            self._awaits_start = False
            self._handle(events.Configured(self._zone.config))
            if type(event) is events.TimePassed:
                return
        try:
            for action in self._refresh.on(event, shared.scheduler.now()):
                _ACTIONS[type(action)](self, action)
        except Exception:
            log.bug("refresh", zone=self._zone.origin)
            self._start_afresh()
        else:
            shared.scheduler.set(self, self._refresh.wake_at)
        self.condition = _condition(self._refresh, self._zone.origin)

    def _start_afresh(self) -> None:
        """After a bug of ours, the machine's state cannot be trusted."""
        for contact in self._refresh.contacts:
            self._cancel(events.Cancel(contact))
        self._refresh = Refresh(self._zone.config, stored_zone(self._zone), self._shared.chance)
        self.stop("internal error; see the log")
        self._awaits_start = True
        self._shared.scheduler.set(self, self._shared.scheduler.now() + AFTER_A_BUG)

    # The actions

    def _ask(self, action: events.AskSerial) -> None:
        shared, zone, contact = self._shared, self._zone, action.primary
        ours, driver = zone.header.soa_record if zone.header else None, shared.peers.at(contact.remote.address)
        report = partial(self._query_ended, contact)
        query = shared.queries[contact] = SerialQuery(zone.origin, action, ours, driver, shared.scheduler.now, report)
        query.start()

    def _query_ended(self, contact: Contact, outcome: events.Event) -> None:
        _remove(self._shared.queries, contact)
        self._handle(outcome)

    def _transfer(self, action: events.Transfer) -> None:
        shared, contact = self._shared, action.primary
        transfer = IncomingTransfer(self._zone, action, shared.peers, shared.publisher, self._on_transfer_event)
        shared.transfers[contact] = transfer
        transfer.start()

    def _on_transfer_event(self, event: events.Event) -> None:
        if isinstance(event, _ENDS_A_TRANSFER):
            _remove(self._shared.transfers, event.primary)
        self._handle(event)

    def _promote(self, action: events.Promote) -> None:
        if work := self._shared.queries.get(action.primary) or self._shared.transfers.get(action.primary):
            work.promote(action.priority)

    def _cancel(self, action: events.Cancel) -> None:
        shared, contact = self._shared, action.primary
        shared.renewals.pop(contact, None)
        for work in shared.queries.pop(contact, None), shared.transfers.pop(contact, None):
            if work:
                work.cancel()

    def _commit(self, action: events.Commit) -> None:
        self._shared.transfers[action.primary].commit(action.deadline)

    def _renew(self, action: events.Renew) -> None:
        shared, zone, contact = self._shared, self._zone, action.primary

        def is_wanted() -> bool:
            return contact is None or shared.renewals.get(contact) is action

        def done(error: Exception | None) -> None:
            if contact is None or not is_wanted():
                zone.source.store_changed()
                return
            del shared.renewals[contact]
            if error is None:
                zone.last_success = f"SOA check with {contact.remote.name}"
            self._handle(events.Failed(contact, error) if error else events.Committed(contact, stored_zone(zone)))

        if contact:
            shared.renewals[contact] = action
        shared.publisher.renew(zone, action.version, action.deadline, is_wanted, done)

    def _discard_kept_back(self, _: events.DiscardKeptBack) -> None:
        self._shared.publisher.discard_waiting(self._zone)

    def _finish(self, action: events.Finish) -> None:
        callers = self._shared.callers.get(self, [])
        for caller in [caller for caller in callers if caller is action.caller]:
            callers.remove(caller)
            caller.finish(action.error)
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
    events.Renew: Follower._renew,
    events.DiscardKeptBack: Follower._discard_kept_back,
    events.Finish: Follower._finish,
    events.Count: Follower._count,
    events.LogLine: Follower._log,
}


def _remove(under_way: dict[Contact, Any], contact: Contact) -> None:
    """A dict keeps the room that it needed for a round of all zones, until it is cleared."""
    del under_way[contact]
    if not under_way:
        under_way.clear()


def _condition(refresh: Refresh, origin: bytes) -> SourceCondition:
    failing, is_transferring = [], False
    for contact in refresh.contacts:
        is_transferring |= contact.phase is RECEIVING or contact.phase is COMMITTING
        if contact.error:
            failing.append(str(contact.remote.address))
    is_behind = refresh.newest_known() is not None
    if not failing and not is_behind:
        return _TRANSFERRING if is_transferring else _AT_REST
    error = refresh.error()
    return _shared_condition("secondary", error and cause_of(error, origin), tuple(failing), is_behind, is_transferring)


_shared_condition = lru_cache(maxsize=256)(SourceCondition)  # A primary that is down fails all its zones alike.


def _primary_status(contact: Contact, now: float) -> PrimaryStatus:
    return PrimaryStatus(
        name=contact.remote.name,
        address=str(contact.remote.address),
        serial=contact.serial,
        success_ago=None if contact.succeeded_at is None else now - contact.succeeded_at,
        error=contact.error,
        error_ago=now - contact.failed_at if contact.error and contact.failed_at is not None else None,
        transfers=contact.transfers,
        failures=contact.failures,
    )
