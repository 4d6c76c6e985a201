"""Decides what to do for one secondary zone. Events go in, with the time, and actions come out. No I/O.

Theory of operation
-------------------

Each of the zone's primaries is in one *step* (see `steps`), and makes *attempts* on a timer of its own, so that none
waits for another's trouble. An attempt asks for the primary's serial, and `_judge` then does one of three things:

- The version is one that we want (`wanted`): it is transferred and committed.
- It is the version that we have: the zone is renewed.
- Otherwise the attempt just ends, as a success or as a failure.

A request that fails may be repeated by another method, within the same attempt (`questions`). When an attempt ends,
`_rest` sets the time of the next (`timers`). NOTIFY and commands only bring that time forward. They never interrupt an
attempt, so a primary that is in one makes one more after it. The question is left out where the transfer is sure to be
needed.

The primaries meet in three places. They share what is stored of the zone, and when that changes, every transfer under
way is judged afresh. They share the newer serials that have been heard of (`announced`). And they take `turns` to
ask, to transfer and to commit.

Any reply from a followed primary may bring a later word, which `_hear` takes before the reply is judged. While the zone
is rolled back, only the restored version is wanted, and only a primary that has it renews the zone.

`on` first lets the event's handler record what has happened. Then `_advance` starts whatever has become possible,
whichever event made it so, and sets `wake_at`.

A primary has at most one action outstanding, and exactly one event ends that action, unless we Cancel it.
"""

import math
from collections.abc import Callable
from typing import Any

from secondaryd.config.zones import Zone
from secondaryd.errors import Fault, SecondarydError, Whose
from secondaryd.peers.faults import PeerFault, Refusal
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh import diagnosis, events, questions, timers, turns, wanted
from secondaryd.refresh.announced import NONE_ANNOUNCED
from secondaryd.refresh.commands import MAX_COMMANDS, NO_COMMANDS, WaitingCommand
from secondaryd.refresh.crowd import Crowd
from secondaryd.refresh.events import (
    Action,
    AskSerial,
    Cancel,
    Commit,
    Count,
    DiscardKeptBack,
    Extend,
    Finish,
    LogLevel,
    LogLine,
    Obey,
    OurCopy,
    Promote,
    Transfer,
)
from secondaryd.refresh.faults import Lagging
from secondaryd.refresh.primary import NO_SERIAL, PrimaryState
from secondaryd.refresh.questions import Method
from secondaryd.refresh.steps import (
    IDLE,
    PAUSED,
    Asking,
    AskingTimer,
    Attempt,
    Committing,
    InAttempt,
    Queued,
    Ready,
    Received,
    Receiving,
    Transferring,
)
from secondaryd.store.header import Header
from secondaryd.wire.constants import AXFR, IXFR, SOA
from secondaryd.wire.fleet import Word
from secondaryd.wire.serial import is_newer
from secondaryd.zones import expiry
from secondaryd.zones.sources import came_from

_BY_SOA = Method(SOA)
_BY_IXFR = Method(IXFR)
_BY_AXFR = Method(AXFR)
_NO_TIMER = PeerFault("it gives no EDNS EXPIRE, so with require_expire it renews nothing").as_fault()
_NO_TIME_LEFT = PeerFault("its copy has no time left").as_fault()
_LACKS_RESTORED = PeerFault("it does not have the version that the rollback restores").as_fault()
_HELD = Fault("the zone is held", Whose.OURS, "the zone is held")
_BETWEEN_TURNS: list[Action] = []  # So that a zone at rest keeps no list of its own
_TOO_MANY = f"{MAX_COMMANDS} commands are already waiting for this zone"


class Refresh:
    """The refresh of one zone. It does nothing until the first Configured.

    After each `on`, TimePassed is due at `wake_at`. `chance` gives a random number from 0 to 1.
    """

    __slots__ = (
        "_actions", "_announced", "_chance", "_commands", "_config", "_crowd", "_now", "_stored",
        "_was_expired", "primaries", "wake_at",
    )  # fmt: skip

    def __init__(self, config: Zone, stored: OurCopy, chance: Callable[[], float], crowd: Crowd) -> None:
        self._config = config
        self._stored = stored
        self._chance = chance
        self._crowd = crowd
        self.primaries = tuple(map(PrimaryState, config.primaries))
        self._announced = NONE_ANNOUNCED
        self._commands = NO_COMMANDS
        self._actions = _BETWEEN_TURNS
        self._was_expired = False
        self._now = 0.0
        self.wake_at = math.inf

    def on(self, event: events.Event, now: float) -> list[Action]:
        self._now = now
        actions: list[Action] = []
        self._actions = actions
        _HANDLERS[type(event)](self, event)
        self._advance()
        self._actions = _BETWEEN_TURNS
        return actions

    # What it knows

    @property
    def stored(self) -> OurCopy:
        return self._stored

    def newest_known(self) -> int | None:
        """The newest serial that we have heard of and do not serve."""
        return diagnosis.newest_known(self.primaries, self._announced)

    def fault(self) -> Fault | None:
        return diagnosis.fault(self.primaries, self._announced, is_pursuing=self._is_pursuing())

    def _time_left(self) -> float:
        header = self._stored.header
        return header.deadline - self._now if header else 0.0

    def _is_pursuing(self) -> bool:
        return wanted.is_pursuing(self._stored, self._announced)

    def _granted(self, reply: SerialReply, soa_expire: int) -> float:
        return expiry.granted(self._config, soa_expire, reply.asked_at, reply.offered)

    def _is_forced(self, attempt: Attempt) -> bool:
        """Whether the attempt serves a `retransfer`."""
        return bool(self._commands.waiting and self._commands.retransfers_up_to(attempt.command))

    def _wants(self, primary: PrimaryState, attempt: Attempt, reply: SerialReply) -> bool:
        has_one_source = len(self.primaries) == 1 or wanted.is_left_from_rollback(self._stored, reply)
        if has_one_source and wanted.mends_drift(self._stored, primary, reply):
            return True
        return wanted.is_wanted(self._stored, primary, reply, self._now, is_forced=self._is_forced(attempt))

    # Events from outside

    def _configured(self, event: events.Configured) -> None:
        self._config = event.config
        if tuple(primary.remote for primary in self.primaries) != event.config.primaries:
            self._replace_primaries()
        for primary in self.primaries:
            if primary.step is PAUSED:
                primary.move(IDLE)
                primary.misses = 0
                primary.not_before = -math.inf
        self._make_due(first=(*self.primaries[:1], *(one for one in self.primaries if one.may_know_better)))

    def _replace_primaries(self) -> None:
        """Those that stay keep what we have learnt of them."""
        self._pausing(events.Pausing())
        remotes = self._config.primaries
        known = {primary.remote: primary for primary in self.primaries}
        self.primaries = tuple(known.pop(remote) if remote in known else PrimaryState(remote) for remote in remotes)
        self._announced = self._announced.among(remotes)
        for primary in self.primaries:  # A removed primary's serial may have stood for theirs.
            if primary.ahead is not None:
                self._learn(primary.ahead, primary)

    def _pausing(self, _: events.Pausing) -> None:
        for primary in self.primaries:
            self._cancel(primary)
            primary.move(PAUSED)

    def _time_passed(self, _: events.TimePassed) -> None:
        if self._announced.shown:
            self._announced = self._announced.at(self._now)

    def _notified(self, event: events.Notified) -> None:
        if event.serial is not None:
            self._learn(event.serial, event.sources[0] if len(event.sources) == 1 else None)
        first = event.sources or self.primaries[:1]
        for primary in first:
            primary.told = NO_SERIAL if event.serial is None else event.serial
        self._make_urgent()
        self._make_due(first=first)

    def _commanded(self, event: events.Commanded) -> None:
        if len(self._commands.waiting) >= MAX_COMMANDS:
            self._actions.append(Finish(event.caller, Fault(_TOO_MANY, Whose.OURS, _TOO_MANY)))
            return
        self._commands = self._commands.with_command(event.caller, whole=event.whole)
        self._make_urgent()
        for primary in self.primaries:
            primary.due = self._now
            primary.left_behind = ()

    def _store_changed(self, event: events.StoreChanged) -> None:
        before = self._stored
        self._take_stored(event.stored)
        if before[1:] != event.stored[1:]:
            self._make_due(first=self.primaries[:1])

    def _hear(self, primary: PrimaryState, word: Word | None) -> None:
        if word is None or not primary.remote.follow_rollback or not word.is_after(self._stored.word):
            return
        self._actions.append(Obey(primary, word))
        stored = self._stored._replace(word=word, rollback=None, must_fetch=False)
        if word.is_rollback:
            stored = stored._replace(is_held=True, rollback=word)
        self._take_stored(stored, brought_by=primary)

    def _learn(self, serial: int, source: PrimaryState | None) -> None:
        """Note a serial that we have heard of. One that is new to us starts the back-off again."""
        header = self._stored.header
        if header is None or is_newer(serial, header.serial):
            if not self._announced.has(serial):
                self._restart_back_off()
            self._announced = self._announced.with_serial(serial, source.remote if source else None, self._now)

    def _restart_back_off(self) -> None:
        """Start again from the shortest wait that still spares the primaries."""
        for primary in self.primaries:
            primary.misses = min(primary.misses, timers.FREE_MISSES)

    def _make_urgent(self) -> None:
        """Put the zone's requests before routine ones, those that are already in a queue too."""
        for primary in self.primaries:
            if primary.notified:
                continue
            primary.notified = True
            if isinstance(primary.step, Asking):
                self._actions.append(Promote(primary, primary.query_priority()))
            elif isinstance(primary.step, (Queued, Receiving)):
                self._actions.append(Promote(primary, primary.transfer_priority()))

    def _make_due(self, first: tuple[PrimaryState, ...], but: PrimaryState | None = None) -> None:
        """Have the primaries make an attempt soon: those in `first` now, and the others a moment later."""
        for primary in self.primaries:
            if primary is not but:
                soonest = self._now if primary in first else self._now + timers.HEAD_START
                primary.due = min(primary.due, max(soonest, primary.not_before))

    def _cancel(self, primary: PrimaryState) -> None:
        """End the action that is outstanding, if there is one."""
        if isinstance(primary.step, InAttempt) and not isinstance(primary.step, Ready):
            self._actions.append(Cancel(primary))

    # Asking for the serial

    def _begin_in_turn(self, primary: PrimaryState) -> float:
        """For a primary that is due. Returns when to look again."""
        begin_at = self._now
        header = self._stored.header
        is_pressed = header is not None and (header.needs_transfer or self._time_left() < timers.AMPLE_TIME)
        if not (is_pressed or self._stored.is_held or self._commands.waiting):
            served = header.serial if header else None
            begin_at = turns.attempt_time(primary, self.primaries, served, self._now, self._crowd)
        if begin_at > self._now:
            return begin_at
        self._begin(primary)
        return math.inf

    def _begin(self, primary: PrimaryState) -> None:
        told = primary.told
        primary.told = None
        primary.due = math.inf
        attempt = Attempt(self._now, self._commands.last)
        if self._stored.header is None and len(self.primaries) == 1 and primary.fault is None:
            # With one primary and no copy, an SOA query would be wasted.
            self._transfer(primary, Queued(attempt, None, _BY_AXFR, self._patient_until(primary)))
        elif self._stored.header is None and self._is_first_in_a_crowd(primary):
            self._transfer(primary, Queued(attempt, None, _BY_AXFR, self._now + timers.HEAD_START))
        elif told is not None and self._is_next_version(told, primary):
            self._transfer(primary, Queued(attempt, None, _BY_IXFR, self._patient_until(primary)))
        else:
            self._ask(primary, Asking(attempt, _BY_SOA))

    def _is_first_in_a_crowd(self, primary: PrimaryState) -> bool:
        """In a cold start the others are asked later anyway, so its serial would decide nothing."""
        is_first = primary is self.primaries[0]
        return is_first and self._crowd.is_present() and turns.may_skip_query(primary, self.primaries)

    def _is_next_version(self, announced: int, primary: PrimaryState) -> bool:
        """Whether an SOA query would only lead to an IXFR.

        Only a secondaryd is sure to say all that its SOA reply would, if it turns out not to have that version.
        """
        if not primary.is_secondaryd:
            return False
        header = self._stored.header
        if header is None or header.needs_transfer or announced == NO_SERIAL or self._commands.waiting:
            return False
        if not (is_newer(announced, header.serial) and wanted.takes_newer(self._stored, announced)):
            return False
        return self._may_use_ixfr(primary) and turns.may_skip_query(primary, self.primaries)

    def _ask(self, primary: PrimaryState, step: Asking | AskingTimer) -> None:
        primary.move(step)
        self._actions.append(AskSerial(primary, step.method, primary.query_priority()))

    def _answered(self, event: events.Answered) -> None:
        primary, reply = event
        step = primary.step
        self._hear(primary, reply.fleet.word)
        if isinstance(step, AskingTimer):
            step.received.reply = timers.with_timer_from(step.received.reply, reply)
            primary.move(step.received)
            primary.serial = reply.serial
            primary.digest = reply.fleet.digest
            self._learn(reply.serial, primary)
            return
        assert isinstance(step, Asking)
        self._note_serial(primary, reply)
        if self._stored.header is None:  # Another primary's older version may be committed first.
            self._learn(reply.serial, primary)
        attempt = Attempt(step.attempt.began_at, step.attempt.command, step.method.edns)
        self._judge(primary, attempt, reply)

    def _query_failed(self, primary: PrimaryState, step: Asking | AskingTimer, cause: SecondarydError) -> None:
        if step.method.rtype == SOA:
            primary.inability = cause.inability if isinstance(cause, Refusal) else None
        method = questions.next_for_serial(
            step.method,
            cause,
            may_use_ixfr=self._stored.header is not None and self._config.ixfr,
            has_failed_before=primary.fault is not None and primary.misses >= timers.FREE_MISSES,
        )
        if method is None:
            if isinstance(step, AskingTimer):
                self._cancel(primary)  # That drops the draft.
            self._fail(primary, step.attempt, step.first_fault or cause.as_fault())
            return
        if method.rtype != step.method.rtype:  # Why the SOA query failed says more than why its stand-ins did.
            step.first_fault = step.first_fault or cause.as_fault()
        step.method = method
        self._ask(primary, step)

    def _note_serial(self, primary: PrimaryState, reply: SerialReply) -> None:
        header = self._stored.header
        serial = reply.serial
        was_ahead = primary.ahead
        had_drifted = primary.has_drifted_from(header)
        primary.serial = serial
        primary.inability = None
        primary.digest = reply.fleet.digest
        if primary.has_drifted_from(header) and not had_drifted:
            self._log("warning", "primary has other content", primary=primary.remote.name, serial=serial)
        primary.ahead = serial if header and is_newer(serial, header.serial) else None
        if primary.ahead not in (None, was_ahead) and not self._announced.has(serial):
            self._learn(serial, primary)
            self._make_due(first=(), but=primary)  # If this one cannot deliver it, another may.
        kept_back = self._stored.kept_back
        if kept_back is not None and wanted.is_withdrawn(kept_back, self.primaries):
            self._actions.append(DiscardKeptBack())

    def _judge(self, primary: PrimaryState, attempt: Attempt, reply: SerialReply) -> None:
        """Decide what the primary's serial calls for: a transfer, a renewal, or nothing."""
        if self._wants(primary, attempt, reply):
            primary.move(Ready(attempt, reply))
            return
        header = self._stored.header
        if self._stored.must_fetch:
            self._fail(primary, attempt, _LACKS_RESTORED)
        elif header is None or not wanted.could_be_renewed_by(self._stored, primary, reply):
            self._succeed(primary, attempt)  # The primary is well. It is we who take nothing, and are not renewed.
        elif reply.serial != header.serial and wanted.lists_our_members(header, reply):
            self._succeed(primary, attempt)
        elif reply.serial != header.serial:
            lagging = Lagging(f"its serial {reply.serial} is older than ours, {header.serial}")
            self._fail(primary, attempt, lagging.as_fault())
        elif primary.remote.require_expire and reply.offered is None:
            self._fail(primary, attempt, _NO_TIMER)
        else:
            self._renew(primary, header, reply)
            self._succeed_if_served(primary, attempt)

    def _renew(self, primary: PrimaryState, header: Header, reply: SerialReply) -> None:
        if (deadline := self._granted(reply, header.soa_expire)) > header.deadline:
            self._stored = self._stored._replace(header=header.replace(deadline=deadline))
            self._actions.append(Extend(primary, header.version, deadline))

    # Transferring

    def _start_transfers(self) -> float:
        """Start the transfers whose turn it is, and return when to look again."""
        header = self._stored.header
        while candidate := turns.best_ready(self.primaries):
            start_at = turns.start_time(candidate, self.primaries, self._now, has_copy=header is not None)
            if start_at > self._now:
                return start_at
            primary, ready = candidate
            is_incremental = self._may_use_ixfr(primary) and self._needs_newer(primary, ready.attempt)
            method = Method(IXFR if is_incremental else AXFR, ready.attempt.takes_edns)
            self._transfer(primary, Queued(ready.attempt, ready.reply, method, self._patient_until(primary)))
        return math.inf

    def _may_use_ixfr(self, primary: PrimaryState) -> bool:
        header = self._stored.header
        return self._config.ixfr and not (self._config.pin_primary and header and not came_from(header, primary.remote))

    def _needs_newer(self, primary: PrimaryState, attempt: Attempt) -> bool:
        """Whether the transfer goes on from our copy, and is of use only if its serial is newer."""
        header = self._stored.header
        if header is None or header.needs_transfer or self._stored.rollback:
            return False
        return primary.ahead is not None and not self._is_forced(attempt)

    def _patient_until(self, primary: PrimaryState) -> float:
        return self._now + timers.patience(primary.failed_transfers)

    def _transfer(self, primary: PrimaryState, step: Queued | Receiving) -> None:
        primary.move(step)
        header = self._stored.header
        newer_than = header.serial if header and self._needs_newer(primary, step.attempt) else None
        self._actions.append(Transfer(primary, step.method, primary.transfer_priority(), newer_than))

    def _transfer_started(self, event: events.TransferStarted) -> None:
        primary = event.primary
        step = primary.step
        assert isinstance(step, (Queued, Receiving))
        patient_until = self._patient_until(primary)
        primary.move(Receiving(step.attempt, step.reply, step.method, patient_until))
        if patient_until <= self._now + timers.HEAD_START:
            return
        for other in self.primaries:  # Those that have not started give way to it.
            if isinstance(other.step, Queued) and other.step.reply:
                self._cancel(other)
                other.move(Ready(other.step.attempt, other.step.reply))

    def _transfer_advanced(self, event: events.TransferAdvanced) -> None:
        step = event.primary.step
        assert isinstance(step, Receiving)
        step.patient_until = timers.more_patience(step.patient_until, event.size, self._now)

    def _transfer_received(self, event: events.TransferReceived) -> None:
        primary, reply, soa_expire = event
        step = primary.step
        assert isinstance(step, Receiving)
        self._hear(primary, reply.fleet.word)
        if step.reply:
            reply = timers.with_timer_from(reply, step.reply)
        self._note_serial(primary, reply)
        received = Received(step.attempt, reply, step.method, soa_expire)
        if step.reply is None and reply.offered is None:
            self._ask(primary, AskingTimer(step.attempt, _BY_SOA, received))
        else:
            primary.move(received)

    def _nothing_new(self, event: events.NothingNew) -> None:
        primary, reply, up_to_date = event
        step = primary.step
        header = self._stored.header
        assert header and isinstance(step, Receiving)
        self._hear(primary, reply.fleet.word)
        if self._stored.rollback or _is_unasked_ixfr(step):
            self._note_serial(primary, reply)
            self._judge(primary, step.attempt, reply)
            return
        assert step.reply
        if up_to_date and reply.serial == header.serial and (reply.offered or not primary.remote.require_expire):
            self._renew(primary, header, timers.with_timer_from(reply, step.reply))  # RFC 7314 §4
        text = f"it announced serial {step.reply.serial}, but offers serial {reply.serial}"
        self._transfer_failed(primary, step, PeerFault(text, "it announced one serial, but offers another"))

    def _transfer_failed(
        self, primary: PrimaryState, step: Queued | Receiving | Committing, cause: SecondarydError
    ) -> None:
        if _is_unasked_ixfr(step):  # The usual way will find out what is wrong.
            self._ask(primary, Asking(step.attempt, _BY_SOA))
            return
        method = questions.next_for_transfer(step.method, cause, takes_edns=step.attempt.takes_edns)
        if method is None:
            primary.failed_transfers += 1
            self._fail(primary, step.attempt, cause.as_fault())
            return
        if method.rtype != step.method.rtype:
            self._log("info", "falling back to AXFR", primary=primary.remote.name, reason=cause)
        # It counts as under way, so it keeps its place if another primary's transfer starts.
        self._transfer(primary, Receiving(step.attempt, step.reply, method, self._patient_until(primary)))

    def _failed(self, event: events.Failed) -> None:
        primary, cause, word = event
        step = primary.step
        self._hear(primary, word)
        if isinstance(step, (Asking, AskingTimer)):
            self._query_failed(primary, step, cause)
        else:
            assert isinstance(step, (Queued, Receiving, Committing))
            self._transfer_failed(primary, step, cause)

    # Committing

    def _commit(self, primary: PrimaryState, step: Received) -> None:
        if not self._wants(primary, step.attempt, step.reply):
            self._cancel(primary)
            self._judge(primary, step.attempt, step.reply)
        elif turns.may_commit(self.primaries):
            header = self._stored.header
            deadline = timers.after_transfer(
                header.deadline if header else None,
                self._granted(step.reply, step.soa_expire),
                step.reply,
                require_option=primary.remote.require_expire,
            )
            primary.move(Committing(step.attempt, step.reply, step.method))
            self._actions.append(Commit(primary, deadline))

    def _committed(self, event: events.Committed) -> None:
        primary, stored = event
        step = primary.step
        assert isinstance(step, Committing)
        primary.transfers += 1
        self._actions.append(Count(primary, "transfers"))
        primary.misses = 0
        primary.failed_transfers = 0
        primary.kept_back = stored.kept_back
        primary.left_behind = wanted.left_behind_after(primary.left_behind, self._stored.header, stored.header)
        for other in self.primaries:
            if isinstance(other.step, Receiving) and other.step.patient_until <= self._now:
                other.failed_transfers += 1  # It was overtaken, so next time it gets no head start.
        self._take_stored(stored, brought_by=primary)
        if stored.kept_back is None:
            self._succeed_if_served(primary, step.attempt)
        else:
            self._succeed(primary, step.attempt)
        for command in self._commands.retransfers_up_to(step.attempt.command):
            self._finish(command, diagnosis.all_faults(self.primaries) if primary.fault else None)

    def _take_stored(self, stored: OurCopy, brought_by: PrimaryState | None = None) -> None:
        """If more than the deadline has changed, every other primary's work is judged afresh."""
        before = self._stored
        self._stored = stored
        if _identity(before) == _identity(stored):
            return
        if stored.header:
            went_forward = before.header is not None and is_newer(stored.header.serial, before.header.serial)
            self._compare_with(stored.header.serial, went_forward=went_forward)
        for primary in self.primaries:
            if stored.kept_back is None:
                primary.kept_back = None
            if primary is brought_by:
                continue
            if isinstance(primary.step, (Ready, Transferring)):
                self._judge_afresh(primary, primary.step)
            elif primary.step is IDLE and primary.due < math.inf:  # The new version may have less time.
                pause = self._pause(self._least_misses(), primary.not_before - self._now)
                primary.due = min(primary.due, self._now + pause)

    def _compare_with(self, served: int, *, went_forward: bool) -> None:
        """Work out who is ahead of the serial that we now serve.

        Going forward leaves a lagging primary behind, even if its serial then looks newer round the circle.
        """
        if self._announced.shown:
            self._announced = self._announced.beyond(served, self._now)
        for primary in self.primaries:
            was_ahead = primary.ahead
            serial = primary.ahead if went_forward else primary.serial
            primary.ahead = serial if serial is not None and is_newer(serial, served) else None
            if primary.ahead is not None and was_ahead is None:
                self._learn(primary.ahead, primary)

    def _judge_afresh(self, primary: PrimaryState, step: Ready | Transferring) -> None:
        """A whole zone that is on its way, and is still wanted, can follow any version. All else is cancelled."""
        reply = None if isinstance(step, AskingTimer) else step.reply
        is_whole = isinstance(step, (Receiving, Received)) and step.method.rtype == AXFR
        if is_whole and reply and self._wants(primary, step.attempt, reply):
            return
        self._cancel(primary)
        if reply:
            self._judge(primary, step.attempt, reply)
        else:
            primary.move(IDLE)
            primary.due = self._now

    # The end of an attempt

    def _succeed_if_served(self, primary: PrimaryState, attempt: Attempt) -> None:
        if self._time_left() <= 0:
            self._fail(primary, attempt, _NO_TIME_LEFT)
        else:
            self._succeed(primary, attempt)

    def _succeed(self, primary: PrimaryState, attempt: Attempt) -> None:
        primary.succeeded_at = self._now
        primary.fault = None
        primary.logged = None
        has_missed = self._is_pursuing() and self._announced.since <= attempt.began_at
        primary.misses = primary.misses + 1 if has_missed else 0
        self._rest(primary, attempt)

    def _fail(self, primary: PrimaryState, attempt: Attempt, fault: Fault) -> None:
        # Among several primaries, one lags for a moment after each change. That counts only if it lasts.
        may_pass = fault.kind == Lagging.general_kind and fault != primary.fault and len(self.primaries) > 1
        if not may_pass:
            self._report(primary, fault)
        primary.fault = fault
        primary.failed_at = self._now
        primary.misses += 1
        self._rest(primary, attempt)

    def _report(self, primary: PrimaryState, fault: Fault) -> None:
        """Log a fault unless it is a repeat, and count it if it is the primary's own."""
        is_repeat = fault == primary.logged
        primary.logged = fault
        if fault.whose is Whose.SOURCE:
            primary.failures += 1
            self._actions.append(Count(primary, "failures"))
            if not is_repeat:
                self._log("warning", "primary failed", primary=primary.remote.name, error=fault)
        elif not is_repeat:
            self._log("error", "refresh not stored", error=fault)

    def _rest(self, primary: PrimaryState, attempt: Attempt) -> None:
        """Go back to Idle, and set the time of the next attempt."""
        now = self._now
        asked_for = primary.due  # By a NOTIFY or a command that came during the attempt
        primary.move(IDLE)
        primary.commands_served = attempt.command
        primary.notified = primary.notified and asked_for < math.inf
        gap = self._least_gap(primary)
        primary.not_before = now + gap
        pause = self._pause(max(primary.misses, self._least_misses()), gap)
        if primary.fault:
            pause = max(pause, timers.shortest_after_failure(gap, self._time_left()))
        primary.due = min(max(asked_for, now + gap), now + pause)
        if self._commands.any_after(attempt.command):
            primary.due = now

    def _least_gap(self, primary: PrimaryState) -> float:
        """The primaries that keep missing share about one attempt a second."""
        if primary.misses < timers.FREE_MISSES:
            return 0.0
        missing = sum(other.misses >= timers.FREE_MISSES for other in self.primaries)
        return min(timers.FIRST_RETRY, self._config.min_retry) * missing

    def _least_misses(self) -> int:
        """While a newer serial is pursued, even a primary that answers is asked again as if it had failed once."""
        return 1 if self._is_pursuing() else 0

    def _pause(self, misses: int, least: float) -> float:
        header = self._stored.header
        soa = header.soa if header else None
        interval = max(least, timers.interval(self._config, soa, misses))
        return timers.wait(interval, self._time_left(), soa.expire if soa else 0, self._chance())

    # What follows from the state

    def _advance(self) -> None:
        now = self._now
        for primary in self.primaries:
            if isinstance(primary.step, Received):
                self._commit(primary, primary.step)
        header = self._stored.header
        if header and (header.deadline <= now) != self._was_expired:
            self._note_expiry(is_expired=header.deadline <= now)
        wake_at = header.deadline if header and header.deadline > now else math.inf
        if self._announced.shown:
            wake_at = min(wake_at, self._announced.shown[0].until)
        for primary in self.primaries:
            if primary.step is IDLE and primary.due <= now:
                wake_at = min(wake_at, self._begin_in_turn(primary))
            elif primary.step is IDLE:
                wake_at = min(wake_at, primary.due)
        self.wake_at = min(wake_at, self._start_transfers())
        if self._commands.waiting:
            self._finish_commands()

    def _note_expiry(self, *, is_expired: bool) -> None:
        self._was_expired = is_expired
        if not is_expired:
            self._log("info", "zone served again")
            for primary in self.primaries:  # It has no more reason to go back to a lower serial.
                step = primary.step
                if isinstance(step, Committing) and not self._wants(primary, step.attempt, step.reply):
                    self._judge_afresh(primary, step)
            return
        self._log("error", "zone expired", error=self.fault())
        self._restart_back_off()  # A lower serial will do now, so ask soon.
        self._make_due(first=self.primaries[:1])

    def _finish_commands(self) -> None:
        """A command is over when every primary has been through an attempt that began after it.

        A retransfer is not called a failure while a later attempt is committing the very thing.
        """
        for primary in self.primaries:
            if isinstance(primary.step, Committing) and self._is_forced(primary.step.attempt):
                return
        for command in self._commands.up_to(min(primary.commands_served for primary in self.primaries)):
            if command.whole:
                self._finish(command, diagnosis.all_faults(self.primaries) or _HELD)
            else:
                self._finish(command, self.fault())

    def _finish(self, command: WaitingCommand, fault: Fault | None) -> None:
        self._commands = self._commands.without(command)
        self._actions.append(Finish(command.caller, fault))

    def _log(self, level: LogLevel, phrase: str, **values: object) -> None:
        self._actions.append(LogLine(level, phrase, values))


def _is_unasked_ixfr(step: Queued | Receiving | Committing) -> bool:
    """Whether NOTIFY led straight to it, with no SOA query."""
    return step.reply is None and step.method.rtype == IXFR


def _identity(stored: OurCopy) -> object:
    """Equal while only the deadline changes."""
    header = stored.header
    restoring = stored.rollback, stored.must_fetch
    return header and (header.version, header.needs_transfer), stored.is_held, stored.kept_back, restoring


_HANDLERS: dict[type, Callable[[Refresh, Any], None]] = {
    events.Configured: Refresh._configured,
    events.Pausing: Refresh._pausing,
    events.TimePassed: Refresh._time_passed,
    events.Notified: Refresh._notified,
    events.Commanded: Refresh._commanded,
    events.StoreChanged: Refresh._store_changed,
    events.Answered: Refresh._answered,
    events.TransferStarted: Refresh._transfer_started,
    events.TransferAdvanced: Refresh._transfer_advanced,
    events.TransferReceived: Refresh._transfer_received,
    events.NothingNew: Refresh._nothing_new,
    events.Committed: Refresh._committed,
    events.Failed: Refresh._failed,
}
