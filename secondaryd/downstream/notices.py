"""The NOTIFY messages that we owe to one address, and their delivery."""

import math
from collections import OrderedDict
from collections.abc import Callable

import trio

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange, NotListening
from secondaryd.peers.datagrams import HEAD_START, DatagramChannel
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.peer import NOTIFIES_AT_ONCE, Peers
from secondaryd.peers.route import Route
from secondaryd.runtime.backoff import backed_off, with_jitter
from secondaryd.runtime.schedule import Alarm, Scheduler
from secondaryd.wire.constants import AA, NOTIFY, SERVFAIL, SOA
from secondaryd.wire.ede import outcome_in_words
from secondaryd.wire.message import Message, Question
from secondaryd.zones.state import ZoneState

FIRST_WAIT = 1.0
LONGEST_WAIT = 600.0
LONGEST_WAIT_WHILE_DOWN = 60.0
START_PAUSE = 5.0  # For a server that was stopped, which may be fetching from elsewhere
FETCHING_PAUSE = 1.0
LONGEST_FETCHING = 10.0
TRIES_FOR_NS = 6
_NOT_SENT = "not sent: the zone or its settings changed meanwhile"


class NotifyCommand:
    """NOTIFY that the operator has asked for. `errors` says for each target how the first try went."""

    def __init__(self) -> None:
        self.errors: dict[str, str | None] = {}
        self._open = 0
        self._done = trio.Event()

    def begin_step(self) -> None:
        self._open += 1

    def end_step(self) -> None:
        self._open -= 1
        if not self._open:
            self._done.set()

    async def wait(self) -> None:
        while self._open:
            self._done = trio.Event()
            await self._done.wait()


def note_failure(zone: ZoneState, address: str, name: str, error: str) -> None:
    downstream = zone.downstream(address)
    if error != downstream.error:
        log.warning("NOTIFY failed", zone=zone.origin, target=name, error=error)
    downstream.error = error


class NoticeQueue(Alarm):
    """A notice is waiting, under way, set for a retry, or parked.

    While the server answers nothing, `error` says why. Then a notice that has had its first try is parked, and the
    parked ones take turns, one at a time, to find out whether it is back. One that has just started fetches its zones
    unasked, so a long backlog stays parked until it pauses.
    """

    def __init__(
        self,
        address: str,
        scheduler: Scheduler,
        peers: Peers,
        chance: Callable[[], float],
        when_settled: Callable[[], None],
        socket_life: float,
    ) -> None:
        super().__init__()
        self.address = address
        self.scheduler = scheduler
        self.peers = peers
        self.owed: dict[tuple[ZoneState, Remote], _Notice] = {}
        self.error: str | None = None
        self.acknowledged = 0
        self.failed = 0
        self.replies = 0
        self._chance = chance
        self._when_settled = when_settled
        self._channel = DatagramChannel(peers.dialer, self.query_timeout, scheduler.spawn, socket_life)
        self._waiting: OrderedDict[_Notice, None] = OrderedDict()
        self._parked: OrderedDict[_Notice, None] = OrderedDict()
        self._under_way: set[_Notice] = set()
        self._rounds_down = 0
        self._will_send = False
        self._back_since = 0.0
        self._start_pause = FETCHING_PAUSE
        self.fetched_at = -math.inf  # When it last transferred a zone, for all that we can tell

    def query_timeout(self) -> float:
        return self.peers.limits.query_timeout

    def owe(self, zone: ZoneState, target: Remote, command: NotifyCommand | None, *, from_ns: bool) -> None:
        """It leaves at the loop's next turn, so that all that one commit has caused makes one message."""
        self.add(zone, target, command, from_ns=from_ns)
        if not self._will_send:
            self._will_send = True
            self.scheduler.spawn(self._send_later)

    async def _send_later(self) -> None:
        self._will_send = False
        self.send_waiting()

    def add(self, zone: ZoneState, target: Remote, command: NotifyCommand | None, *, from_ns: bool) -> None:
        """Call `send_waiting` soon. The latest change goes first, so that it does not wait behind those of a start."""
        notice = self.owed.get((zone, target))
        if notice is None:
            notice = self.owed[zone, target] = _Notice(self, zone, target)
        notice.from_ns = from_ns
        notice.failures = 0
        if command:
            command.begin_step()
            notice.commands += (command,)
        if notice.is_queued:
            notice.prepare()
            return
        self.scheduler.clear(notice)
        self._parked.pop(notice, None)
        self._waiting[notice] = None
        self._waiting.move_to_end(notice, last=False)

    def retry(self, notice: "_Notice") -> None:
        self._waiting[notice] = None
        self.send_waiting()

    def ring(self, scheduler: Scheduler) -> None:
        now = scheduler.now()
        if self.error:
            self._rounds_down += 1
            self.probe()
        elif now < min(self.fetched_at + FETCHING_PAUSE, self._back_since + LONGEST_FETCHING):
            scheduler.set(self, now + FETCHING_PAUSE)
        else:
            self._unpark()
            self.send_waiting()

    def probe(self) -> None:
        while self._parked:
            notice, _ = self._parked.popitem(last=False)
            if notice.is_wanted(self._rounds_down):
                self.retry(notice)
                return
            del self.owed[notice.zone, notice.target]
        self.send_waiting()

    def send_waiting(self) -> None:
        busy = []
        while self._waiting and len(self._under_way) < NOTIFIES_AT_ONCE:
            notice, _ = self._waiting.popitem(last=False)
            if notice in self._under_way:
                busy.append(notice)
            elif notice.is_wanted(0):
                self._under_way.add(notice)
                notice.send(self._channel)
            else:
                notice.drop()
                del self.owed[notice.zone, notice.target]
        for notice in busy:
            self._waiting[notice] = None
            self._waiting.move_to_end(notice, last=False)
        if not self.owed:
            self.error = None  # No NOTIFY is left to find out whether it still holds.
            self._rounds_down = 0
            self._when_settled()

    def answered(self, notice: "_Notice", error: str | None, *, is_final: bool) -> None:
        """A refusal is an answer too, and is shown."""
        self.replies += 1
        self.failed += bool(error)
        self.acknowledged += not error
        self._show(notice, error, is_logged=True)
        if self.error:
            self._come_back(notice.target)
        if notice not in self._waiting:
            if is_final:
                del self.owed[notice.zone, notice.target]
            else:
                self._retry_later(notice)
        self._under_way.remove(notice)
        self.send_waiting()

    def unanswered(self, notice: "_Notice", error: str, *, others_were_answered: bool) -> None:
        """Whether a server that has just answered others has stopped, or ignores this zone, shows at the next try."""
        self.failed += 1
        if notice.failures or not others_were_answered:
            self._show(notice, error, is_logged=others_were_answered or not self.error)
        if not others_were_answered:
            self.error = error
        if notice not in self._waiting:
            if self.error:
                self._park(notice)
            else:
                self._retry_later(notice)
        self._under_way.remove(notice)
        self.send_waiting()

    def refused(self, error: str) -> None:
        """Nothing listens there. If that is known already, the notices that are waiting need no try of their own."""
        self._start_pause = START_PAUSE
        if not self.error:
            return
        for notice in [one for one in self._waiting if not (one.commands or one in self._under_way)]:
            del self._waiting[notice]
            self._show(notice, error, is_logged=False)
            self._park(notice)

    def _show(self, notice: "_Notice", error: str | None, *, is_logged: bool) -> None:
        zone = notice.zone
        if not (notice.from_ns or zone.notifies(notice.target)):
            return
        if error and is_logged:
            note_failure(zone, self.address, notice.target.name, error)
        downstream = zone.downstream(self.address)
        downstream.error = error
        if not error:
            downstream.notified_serial = notice.serial

    def _retry_later(self, notice: "_Notice") -> None:
        notice.failures += 1
        self._set(notice, backed_off(notice.failures, FIRST_WAIT, LONGEST_WAIT))

    def _park(self, notice: "_Notice") -> None:
        notice.failures += 1
        self._parked[notice] = None
        if not self.timer:
            self._set(self, backed_off(self._rounds_down + 1, FIRST_WAIT, LONGEST_WAIT_WHILE_DOWN))

    def _set(self, alarm: Alarm, pause: float) -> None:
        self.scheduler.set(alarm, self.scheduler.now() + with_jitter(pause, self._chance()))

    def _come_back(self, target: Remote) -> None:
        log.info("NOTIFY is answered again", target=target.name)
        self.error = None
        self._rounds_down = 0
        self._back_since = self.scheduler.now()
        if len(self._parked) > NOTIFIES_AT_ONCE:
            self.scheduler.set(self, self._back_since + self._start_pause)
        else:
            self.scheduler.clear(self)
            self._unpark()
        self._start_pause = FETCHING_PAUSE

    def _unpark(self) -> None:
        self._waiting.update(self._parked)
        self._parked.clear()


class _Notice(Alarm):
    """Over UDP it is a query on its recipient's channel. Over anything else each try is a task."""

    __slots__ = (
        "_channel",
        "_exchange",
        "_recipient",
        "_replies_before",
        "_watching",
        "commands",
        "failures",
        "from_ns",
        "is_queued",
        "priority",
        "route",
        "serial",
        "target",
        "zone",
    )

    def __init__(self, recipient: NoticeQueue, zone: ZoneState, target: Remote) -> None:
        super().__init__()
        self.zone = zone
        self.target = target
        self.route = Route.for_transfers(target)
        self.priority = Priority.NOTIFIED
        self.from_ns = False
        self.is_queued = False  # It is under way, but has yet to leave, and so can still carry a newer serial.
        self.failures = 0
        self.commands: tuple[NotifyCommand, ...] = ()  # Those that wait for the next try
        self._watching: tuple[NotifyCommand, ...] = ()  # Those that wait for this one
        self._recipient = recipient

    def ring(self, scheduler: Scheduler) -> None:
        self._recipient.retry(self)

    def is_wanted(self, rounds_down: int) -> bool:
        """The operator did not choose the addresses in NS records, so those are not tried for ever."""
        zone = self.zone
        if zone.retired or zone.time_left(self._recipient.scheduler.now()) <= 0:
            return False
        if self.from_ns:
            return zone.config.notify_ns and max(self.failures, rounds_down) < TRIES_FOR_NS
        return zone.notifies(self.target)

    def drop(self) -> None:
        self._report(self.commands, _NOT_SENT)

    def _report(self, commands: tuple[NotifyCommand, ...], error: str | None) -> None:
        for command in commands:
            command.errors[self._recipient.address] = error
            command.end_step()

    def prepare(self) -> None:
        header = self.zone.header
        assert header
        question = Question(self.zone.origin, SOA)
        message = Message(flags=AA, question=question, opcode=NOTIFY, answer=[header.soa_record])
        self.serial = header.serial
        self._exchange = Exchange(message, self.target.key)
        self._watching += self.commands
        self.commands = ()

    def send(self, channel: DatagramChannel) -> None:
        self._watching = ()
        self.prepare()
        self.is_queued = True
        self._replies_before = self._recipient.replies
        self._channel = channel
        if self.route.transport == "udp":
            channel.add(self)
        else:
            self._recipient.scheduler.spawn(self._send_on_stream)

    async def _send_on_stream(self) -> None:
        self.is_queued = False
        timeout = self._recipient.query_timeout() if self.failures else HEAD_START
        try:
            await self._recipient.peers.link(self.route, timeout).send(self._exchange)
        except SecondarydError as error:
            self.datagram_failed(error)
        else:
            self.datagram_came()

    def datagram(self, ident: int) -> bytes:
        self.is_queued = False
        self._exchange.request.id = ident
        return self._exchange.to_wire()

    def accepts(self, message: bytes) -> bool:
        return self._exchange.accept(message)

    def datagram_came(self) -> None:
        reply = self._exchange.reply
        tsig_error = self._exchange.tsig_error
        assert reply
        error = f"answered with {outcome_in_words(reply)}" if reply.rcode else None
        if self._exchange.telling_tsig_error:
            error = str(tsig_error)
        self._report(self._watching, error)
        self._recipient.answered(self, error, is_final=not tsig_error and reply.rcode != SERVFAIL)

    def datagram_is_late(self) -> None:
        """A first try is soon repeated. Later ones have the whole of `query_timeout`."""
        if not self.failures:
            self._channel.withdraw(self)
            self._fail(f"no reply in {min(HEAD_START, self._recipient.query_timeout() / 2):g}s")

    def datagram_failed(self, cause: SecondarydError) -> None:
        if isinstance(cause, NotListening):
            self._recipient.refused(str(cause))
        self._fail(str(cause))

    def _fail(self, error: str) -> None:
        self.is_queued = False
        self._report(self._watching, error)
        self._recipient.unanswered(self, error, others_were_answered=self._recipient.replies > self._replies_before)
