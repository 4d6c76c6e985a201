"""Decides what to do for one secondary zone. Events go in, with the time, and actions come out. No I/O.

Each primary goes through its own attempts on its own timer (see `contact`), so none waits for another's trouble.
They meet only in `turns`. Which versions are taken is in `wanted`, and what to ask after a failure in `questions`.
"""

import math
from collections.abc import Callable
from typing import Any

from secondaryd.config.zones import Zone
from secondaryd.peers.faults import PeerFault
from secondaryd.store.header import Header
from secondaryd.transfer.refresh import diagnosis, timers, turns, wanted
from secondaryd.transfer.refresh.commands import MAX_COMMANDS, NO_COMMANDS, Command
from secondaryd.transfer.refresh.contact import (
    ASKING,
    ASKING_TIMER,
    BY_SOA,
    COMMITTING,
    IDLE,
    PAUSED,
    QUEUED,
    READY,
    RECEIVED,
    RECEIVING,
    RENEWING,
    TRANSFERRING,
    Contact,
)
from secondaryd.transfer.refresh.events import (
    Action,
    Answered,
    AskSerial,
    Cancel,
    Commanded,
    Commit,
    Committed,
    Configured,
    Count,
    DiscardKeptBack,
    Event,
    Failed,
    Finish,
    LogLevel,
    LogLine,
    NothingNew,
    Notified,
    Paused,
    Promote,
    Renew,
    StoreChanged,
    StoredZone,
    TimePassed,
    Transfer,
    TransferAdvanced,
    TransferReceived,
    TransferStarted,
)
from secondaryd.transfer.refresh.faults import Lagging
from secondaryd.transfer.refresh.news import NO_NEWS
from secondaryd.transfer.refresh.questions import Method, next_for_serial, next_for_transfer
from secondaryd.transfer.refresh.timers import SerialReply
from secondaryd.wire.constants import AXFR, IXFR
from secondaryd.wire.serial import is_newer

_BY_AXFR = Method(AXFR)


class Refresh:
    """After each `on`, TimePassed is due at `wake_at`. `chance` gives a random number from 0 to 1."""

    __slots__ = (
        "_actions", "_chance", "_commands", "_config", "_news", "_now", "_stored", "_was_expired",
        "contacts", "wake_at",
    )  # fmt: skip

    _actions: list[Action]

    def __init__(self, config: Zone, stored: StoredZone, chance: Callable[[], float]) -> None:
        """It is paused until the first Configured."""
        self._config, self._stored, self._chance = config, stored, chance
        self.contacts = tuple(map(Contact, config.primaries))
        self._news = NO_NEWS
        self._commands = NO_COMMANDS
        self._was_expired = False
        self._now, self.wake_at = 0.0, math.inf

    def on(self, event: Event, now: float) -> list[Action]:
        self._now = now
        actions = self._actions = []
        _HANDLERS[type(event)](self, event)
        self._advance()
        del self._actions
        return actions

    # What it knows

    def newest_known(self) -> int | None:
        """The newest serial that we have heard of and do not serve."""
        return diagnosis.newest_known(self.contacts, self._news)

    def error(self) -> str | None:
        return diagnosis.error(self.contacts, self._news, is_pursuing=self._is_pursuing())

    def _time_left(self) -> float:
        header = self._stored.header
        return header.deadline - self._now if header else 0.0

    def _is_pursuing(self) -> bool:
        shown = self._news.shown
        return bool(shown) and any(wanted.takes_newer(self._stored, one.serial) for one in shown)

    def _granted(self, reply: SerialReply, header: Header) -> float:
        return timers.granted(reply, header.soa_expire, self._config.min_expire)

    def _is_forced(self, contact: Contact) -> bool:
        return bool(self._commands.waiting and self._commands.retransfers_up_to(contact.command))

    def _wants(self, contact: Contact, reply: SerialReply) -> bool:
        return wanted.is_wanted(self._stored, contact, reply, self._now, is_forced=self._is_forced(contact))

    # Events from outside

    def _configured(self, event: Configured) -> None:
        self._config = event.config
        if tuple(contact.remote for contact in self.contacts) != event.config.primaries:
            self._paused(Paused())
            known = {contact.remote: contact for contact in self.contacts}
            self.contacts = tuple(
                known.pop(remote) if remote in known else Contact(remote) for remote in event.config.primaries
            )
            self._news = self._news.among(event.config.primaries)
            for contact in self.contacts:  # A removed primary's serial may have stood for theirs.
                if contact.ahead is not None:
                    self._learn(contact.ahead, contact)
        for contact in self.contacts:
            if contact.phase is PAUSED:
                contact.phase, contact.misses, contact.not_before = IDLE, 0, -math.inf
        self._make_due(first=self.contacts[:1])

    def _paused(self, _: Paused) -> None:
        for contact in self.contacts:
            if contact.phase not in (PAUSED, IDLE, READY):
                self._actions.append(Cancel(contact))
            contact.phase = PAUSED

    def _time_passed(self, _: TimePassed) -> None:
        if self._news.shown:
            self._news = self._news.at(self._now)

    def _notified(self, event: Notified) -> None:
        if event.serial is not None:
            self._learn(event.serial, event.sources[0] if len(event.sources) == 1 else None)
        self._make_urgent()
        self._make_due(first=event.sources or self.contacts[:1])

    def _commanded(self, event: Commanded) -> None:
        if len(self._commands.waiting) >= MAX_COMMANDS:
            self._actions.append(Finish(event.caller, f"{MAX_COMMANDS} commands are already waiting for this zone"))
            return
        self._commands = self._commands.with_command(event.caller, whole=event.whole)
        self._make_urgent()
        for contact in self.contacts:
            contact.due = self._now

    def _store_changed(self, event: StoreChanged) -> None:
        before = self._stored
        self._take_stored(event.stored)
        if before.is_held != event.stored.is_held or before.kept_back != event.stored.kept_back:
            self._make_due(first=self.contacts[:1])

    def _learn(self, serial: int, source: Contact | None) -> None:
        """A serial that is new to us starts the back-off again."""
        header = self._stored.header
        if header is None or is_newer(serial, header.serial):
            if not self._news.has(serial):
                self._restart_back_off()
            self._news = self._news.with_serial(serial, source.remote if source else None, self._now)

    def _restart_back_off(self) -> None:
        """Start again from the shortest wait that still spares the primaries."""
        for contact in self.contacts:
            contact.misses = min(contact.misses, timers.FREE_MISSES)

    def _make_urgent(self) -> None:
        for contact in self.contacts:
            was_notified, contact.notified = contact.notified, True
            if not was_notified and contact.phase is ASKING:
                self._actions.append(Promote(contact, contact.query_priority()))
            elif not was_notified and contact.phase in (QUEUED, RECEIVING):
                self._actions.append(Promote(contact, contact.transfer_priority()))

    def _make_due(self, first: tuple[Contact, ...], but: Contact | None = None) -> None:
        """A primary that is in an attempt makes one more after it."""
        for contact in self.contacts:
            if contact is not but:
                soonest = self._now if contact in first else self._now + timers.HEAD_START
                contact.due = min(contact.due, max(soonest, contact.not_before))

    # Events from one primary

    def _answered(self, event: Answered) -> None:
        contact, reply = event
        if contact.phase is ASKING_TIMER:
            assert contact.reply
            contact.reply, contact.phase = timers.with_timer_from(contact.reply, reply), RECEIVED
            contact.serial = reply.serial
            self._learn(reply.serial, contact)
            return
        contact.takes_edns = contact.method.edns
        self._hear(contact, reply)
        if self._stored.header is None:  # Another primary's older version may be committed first.
            self._learn(reply.serial, contact)
        self._decide(contact)

    def _hear(self, contact: Contact, reply: SerialReply) -> None:
        header, before = self._stored.header, contact.ahead
        contact.reply, contact.serial = reply, reply.serial
        contact.ahead = reply.serial if header and is_newer(reply.serial, header.serial) else None
        if contact.ahead not in (None, before) and not self._news.has(reply.serial):
            self._learn(reply.serial, contact)
            self._make_due(first=(), but=contact)  # If this one cannot deliver it, another may.
        kept_back = self._stored.kept_back
        if kept_back is not None and wanted.is_withdrawn(kept_back, self.contacts):
            self._actions.append(DiscardKeptBack())

    def _decide(self, contact: Contact) -> None:
        header, reply = self._stored.header, contact.reply
        assert reply
        if self._wants(contact, reply):
            contact.phase = READY
            return
        assert header
        if contact.ahead is not None or header.needs_transfer or reply.serial == self._stored.kept_back:
            self._end(contact)  # The primary is well. It is we who take nothing, and so we are not renewed.
        elif reply.serial != header.serial:
            self._fail(contact, Lagging(f"its serial {reply.serial} is older than ours, {header.serial}"))
        elif contact.remote.require_expire and reply.offered is None:
            self._fail(contact, PeerFault("it gives no EDNS EXPIRE, so with require_expire it renews nothing"))
        elif (deadline := self._granted(reply, header)) > header.deadline:
            contact.phase = RENEWING
            self._actions.append(Renew(contact, header.version, deadline))
        else:
            self._conclude(contact)

    def _transfer_started(self, event: TransferStarted) -> None:
        contact = event.primary
        contact.phase, contact.patient_until = RECEIVING, self._now + timers.patience(contact.failed_transfers)
        for other in self.contacts:
            if other.phase is QUEUED and contact.patient_until > self._now + timers.HEAD_START:
                other.phase = READY
                self._actions.append(Cancel(other))

    def _transfer_advanced(self, event: TransferAdvanced) -> None:
        contact = event.primary
        contact.patient_until = timers.more_patience(contact.patient_until, event.size, self._now)

    def _transfer_received(self, event: TransferReceived) -> None:
        contact, reply, soa_expire = event
        asked, contact.soa_expire = contact.reply, soa_expire
        self._hear(contact, timers.with_timer_from(reply, asked) if asked else reply)
        if asked is None and reply.offered is None:
            self._ask(contact, BY_SOA)
            contact.phase = ASKING_TIMER
        else:
            contact.phase = RECEIVED

    def _nothing_new(self, event: NothingNew) -> None:
        contact, reply, up_to_date = event
        header, asked = self._stored.header, contact.reply
        assert header and asked
        if up_to_date and reply.serial == header.serial and (reply.offered or not contact.remote.require_expire):
            deadline = self._granted(timers.with_timer_from(reply, asked), header)  # RFC 7314 §4
            self._actions.append(Renew(None, header.version, deadline))
        fault = PeerFault(f"it announced serial {asked.serial}, but offers serial {reply.serial}")
        self._failed(Failed(contact, fault))

    def _committed(self, event: Committed) -> None:
        contact, stored = event
        if contact.phase is RENEWING:
            self._take_stored(stored)
            self._conclude(contact)
            return
        contact.phase, contact.transfers = IDLE, contact.transfers + 1
        self._actions.append(Count(contact, "transfers"))
        contact.misses, contact.failed_transfers, contact.kept_back = 0, 0, stored.kept_back
        served = self._commands.retransfers_up_to(contact.command)
        for other in self.contacts:
            if other.phase is RECEIVING and other.patient_until <= self._now:
                other.failed_transfers += 1  # It was overtaken, so next time it gets no head start.
        self._take_stored(stored)
        if stored.kept_back is None:
            self._conclude(contact)
        else:
            self._end(contact)
        for command in served:
            self._finish(command, diagnosis.failures(self.contacts) if contact.error else None)

    def _failed(self, event: Failed) -> None:
        contact, cause = event
        if contact.phase in (ASKING, ASKING_TIMER):
            self._query_failed(contact, cause)
        elif contact.phase is RENEWING:
            self._fail(contact, cause)
        elif method := next_for_transfer(contact.method, cause, takes_edns=contact.takes_edns):
            if method.rtype != contact.method.rtype:
                self._log("info", "falling back to AXFR", primary=contact.remote.name, reason=cause)
            self._transfer(contact, method)
            contact.phase = RECEIVING  # It is under way, so it keeps its place if another primary's transfer starts.
        else:
            contact.failed_transfers += 1
            self._fail(contact, cause)

    def _query_failed(self, contact: Contact, cause: Exception) -> None:
        header, phase = self._stored.header, contact.phase
        method = next_for_serial(
            contact.method,
            cause,
            may_use_ixfr=header is not None and self._config.ixfr,
            has_failed_before=contact.error is not None and contact.misses >= timers.FREE_MISSES,
        )
        if method is None:
            if phase is ASKING_TIMER:
                self._actions.append(Cancel(contact))
            self._fail(contact, PeerFault(contact.first_cause) if contact.first_cause else cause)
            return
        if method.rtype != contact.method.rtype:  # Why the SOA query failed says more than why its stand-ins did.
            contact.first_cause = contact.first_cause or str(cause)
        self._ask(contact, method)
        contact.phase = phase

    def _take_stored(self, stored: StoredZone) -> None:
        before, self._stored = self._stored, stored
        old, new = before.header, stored.header
        if new is None or (old and _identity(before) == _identity(stored)):
            return
        self._compare_with(new.serial, went_forward=old is not None and is_newer(new.serial, old.serial))
        misses = self._least_misses()
        for contact in self.contacts:
            if stored.kept_back is None:
                contact.kept_back = None
            if contact.phase is READY or contact.phase in TRANSFERRING:
                self._reconsider(contact)
            elif contact.phase is IDLE and contact.due < math.inf:  # The new version may have less time.
                contact.due = min(contact.due, self._now + self._pause(misses, contact.not_before - self._now))

    def _compare_with(self, served: int, *, went_forward: bool) -> None:
        """Going forward leaves a lagging primary behind, even if its serial then looks newer round the circle."""
        if self._news.shown:
            self._news = self._news.beyond(served, self._now)
        for contact in self.contacts:
            before, serial = contact.ahead, contact.ahead if went_forward else contact.serial
            contact.ahead = serial if serial is not None and is_newer(serial, served) else None
            if contact.ahead is not None and before is None:
                self._learn(contact.ahead, contact)

    def _reconsider(self, contact: Contact) -> None:
        """A whole zone that is on its way, and is still wanted, can follow any version."""
        is_whole = contact.phase in (RECEIVING, RECEIVED) and contact.method.rtype == AXFR
        if is_whole and contact.reply and self._wants(contact, contact.reply):
            return
        if contact.phase is not READY:
            self._actions.append(Cancel(contact))
        if contact.reply and contact.phase is not ASKING_TIMER:
            self._decide(contact)
        else:
            contact.phase, contact.due = IDLE, self._now

    # The end of an attempt

    def _conclude(self, contact: Contact) -> None:
        if self._time_left() <= 0:
            self._fail(contact, PeerFault("its copy has no time left"))
        else:
            self._end(contact)

    def _end(self, contact: Contact) -> None:
        contact.succeeded_at, contact.error, contact.logged = self._now, None, None
        missed = self._is_pursuing() and self._news.since <= contact.began_at
        contact.misses = contact.misses + 1 if missed else 0
        self._rest(contact)

    def _fail(self, contact: Contact, cause: Exception) -> None:
        """Lagging among several primaries is logged and counted only if it lasts."""
        error = str(cause)
        if error == contact.error or not isinstance(cause, Lagging) or len(self.contacts) == 1:
            if error != contact.logged:
                self._log("warning", "primary failed", primary=contact.remote.name, error=error)
            contact.failures, contact.logged = contact.failures + 1, error
            self._actions.append(Count(contact, "failures"))
        contact.error, contact.failed_at, contact.misses = error, self._now, contact.misses + 1
        self._rest(contact)

    def _rest(self, contact: Contact) -> None:
        now, hurried = self._now, contact.due
        contact.phase, contact.commands_served, contact.reply = IDLE, contact.command, None
        contact.notified = contact.notified and hurried < math.inf
        gap = 0.0
        if contact.misses >= timers.FREE_MISSES:
            missing = sum(other.misses >= timers.FREE_MISSES for other in self.contacts)
            gap = min(timers.FIRST_RETRY, self._config.min_retry) * missing
        contact.not_before = now + gap
        pause = self._pause(max(contact.misses, self._least_misses()), gap)
        if contact.error:
            pause = max(pause, timers.shortest_after_failure(gap, self._time_left()))
        contact.due = min(max(hurried, now + gap), now + pause)
        if self._commands.waiting and self._commands.any_after(contact.command):
            contact.due = now

    def _least_misses(self) -> int:
        """While a newer serial is pursued, even a primary that answers is asked again as if it had failed once."""
        return 1 if self._is_pursuing() else 0

    def _pause(self, misses: int, least: float = 0.0) -> float:
        header = self._stored.header
        soa = header.soa if header else None
        interval = max(least, timers.interval(self._config, soa, misses))
        return timers.wait(interval, self._time_left(), soa.expire if soa else 0, self._chance())

    # What follows from the state

    def _advance(self) -> None:
        now, header = self._now, self._stored.header
        if header and (is_expired := header.deadline <= now) != self._was_expired:
            self._note_expiry(is_expired=is_expired)
        wake_at = header.deadline if header and header.deadline > now else math.inf
        if self._news.shown:
            wake_at = min(wake_at, self._news.shown[0].until)
        for contact in self.contacts:
            if contact.phase is RECEIVED:
                self._commit(contact)
        for contact in self.contacts:
            if contact.phase is IDLE and contact.due <= now:
                self._begin(contact)
            elif contact.phase is IDLE:
                wake_at = min(wake_at, contact.due)
        self.wake_at = min(wake_at, self._choose_transfer())
        if self._commands.waiting:
            self._finish_commands()

    def _note_expiry(self, *, is_expired: bool) -> None:
        self._was_expired = is_expired
        if not is_expired:
            self._log("info", "zone served again")
            return
        self._log("error", "zone expired", error=self.error())
        self._restart_back_off()  # A lower serial will do now, so ask soon.
        self._make_due(first=self.contacts[:1])

    def _begin(self, contact: Contact) -> None:
        contact.due, contact.began_at, contact.command = math.inf, self._now, self._commands.last
        contact.reply, contact.first_cause, contact.takes_edns = None, None, True
        if self._stored.header is None and len(self.contacts) == 1 and contact.error is None:
            self._transfer(contact, _BY_AXFR)  # With one primary and no copy, an SOA query would be wasted.
        else:
            self._ask(contact, BY_SOA)

    def _ask(self, contact: Contact, method: Method) -> None:
        contact.phase, contact.method = ASKING, method
        self._actions.append(AskSerial(contact, method, contact.query_priority()))

    def _choose_transfer(self) -> float:
        """Start the transfers whose turn it is, and return when to look again."""
        header = self._stored.header
        while best := turns.best_ready(self.contacts):
            if (start_at := turns.start_time(best, self.contacts, self._now, has_copy=header is not None)) > self._now:
                return start_at
            may_use_ixfr = header and self._config.ixfr and not header.needs_transfer and not self._is_forced(best)
            self._transfer(best, Method(IXFR if may_use_ixfr and best.ahead is not None else AXFR, best.takes_edns))
        return math.inf

    def _transfer(self, contact: Contact, method: Method) -> None:
        header = self._stored.header
        contact.phase, contact.method = QUEUED, method
        contact.patient_until = self._now + timers.patience(contact.failed_transfers)
        any_serial = header is None or header.needs_transfer or contact.ahead is None or self._is_forced(contact)
        newer_than = header.serial if header and not any_serial else None
        self._actions.append(Transfer(contact, method, contact.transfer_priority(), newer_than))

    def _commit(self, contact: Contact) -> None:
        header, reply = self._stored.header, contact.reply
        assert reply
        if not self._wants(contact, reply):
            self._actions.append(Cancel(contact))
            self._decide(contact)
        elif turns.may_commit(contact, self.contacts):
            contact.phase = COMMITTING
            before, marked = header.deadline if header else None, contact.remote.require_expire
            deadline = timers.after_transfer(
                before, reply, contact.soa_expire, self._config.min_expire, require_option=marked
            )
            self._actions.append(Commit(contact, deadline))

    def _finish_commands(self) -> None:
        """A command is over when every primary has been through an attempt that began after it.

        A retransfer is not called a failure while a later attempt is committing the very thing.
        """
        if any(contact.phase is COMMITTING and self._is_forced(contact) for contact in self.contacts):
            return
        for command in self._commands.up_to(min(contact.commands_served for contact in self.contacts)):
            unmet = diagnosis.failures(self.contacts) or "the zone is held" if command.whole else self.error()
            self._finish(command, unmet)

    def _finish(self, command: Command, error: str | None) -> None:
        self._commands = self._commands.without(command)
        self._actions.append(Finish(command.caller, error))

    def _log(self, level: LogLevel, phrase: str, **values: object) -> None:
        self._actions.append(LogLine(level, phrase, values))


def _identity(stored: StoredZone) -> object:
    """Equal while only the deadline changes."""
    header = stored.header
    return header and (header.version, header.needs_transfer), stored.is_held, stored.kept_back


_HANDLERS: dict[type, Callable[[Refresh, Any], None]] = {
    Configured: Refresh._configured,
    Paused: Refresh._paused,
    TimePassed: Refresh._time_passed,
    Notified: Refresh._notified,
    Commanded: Refresh._commanded,
    StoreChanged: Refresh._store_changed,
    Answered: Refresh._answered,
    TransferStarted: Refresh._transfer_started,
    TransferAdvanced: Refresh._transfer_advanced,
    TransferReceived: Refresh._transfer_received,
    NothingNew: Refresh._nothing_new,
    Committed: Refresh._committed,
    Failed: Refresh._failed,
}
