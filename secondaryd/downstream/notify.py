"""Sends NOTIFY (RFC 1996) until it is answered."""

from collections.abc import Callable, Iterable
from functools import partial

import trio

from secondaryd import log
from secondaryd.config.schema import Config, Remote
from secondaryd.config.setting import Affects
from secondaryd.downstream.name_servers import NameServers
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange
from secondaryd.peers.host_names import HostAddresses
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.runtime.backoff import backed_off, with_jitter
from secondaryd.runtime.schedule import Job, Lane, Scheduler
from secondaryd.store.store import Store
from secondaryd.wire.constants import AA, NOTIFY, SERVFAIL, SOA
from secondaryd.wire.ede import outcome_in_words
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Published, Revived, SettingsApplied, WordSettled, ZoneEvent, ZoneObserver
from secondaryd.zones.state import Downstream, ZoneState

TIMEOUT = 1.0
FIRST_WAIT = 1.0
LONGEST_WAIT = 600.0
TRIES_FOR_NS = 6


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


class Notifier(ZoneObserver):
    """It owes at most one NOTIFY for each zone and target, and a dead target delays no other."""

    def __init__(
        self, scheduler: Scheduler, store: Store, peers: Peers, config: Config, chance: Callable[[], float]
    ) -> None:
        self.scheduler = scheduler
        self.peers = peers
        self.chance = chance
        self.owed: dict[tuple[ZoneState, Remote], _Notice] = {}
        self._name_servers = NameServers(store, peers.names, config.server)

    def reconfigure(self, config: Config) -> None:
        self._name_servers.reconfigure(config.server)

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        """A start announces every zone too, since a NOTIFY that a crash cut short would otherwise be lost."""
        if not (zone.config.notify or zone.config.notify_ns):
            return
        has_new_targets = isinstance(event, SettingsApplied) and Affects.NOTIFY in event.affects
        if has_new_targets or isinstance(event, Published | Revived | WordSettled):
            self.announce(zone)

    def announce(self, zone: ZoneState, command: NotifyCommand | None = None) -> None:
        self.tell(zone, zone.notify_targets, command)
        for name in self._name_servers.of(zone.origin) if zone.config.notify_ns else ():
            if command:
                command.begin_step()
            self._name_servers.find(name, (zone, command), partial(self._tell_name_server, zone, name, command))

    def tell(self, zone: ZoneState, targets: Iterable[Remote], command: NotifyCommand | None = None) -> None:
        for target in targets if zone.header else ():
            self._owe(zone, target, command, from_ns=False)

    def _tell_name_server(
        self, zone: ZoneState, name: bytes, command: NotifyCommand | None, found: HostAddresses
    ) -> None:
        listed, text = {target.address for target in zone.notify_targets}, name_to_text(name)
        for target in self._name_servers.targets(found.hosts):
            if target.address not in listed:
                self._owe(zone, target, command, from_ns=True)
        if found.error:
            _note_outcome(zone, text, text, found.error)
            if command:
                command.errors[text] = found.error
        elif zone.downstreams:
            zone.downstreams.pop(text, None)
        if command:
            command.end_step()

    def _owe(self, zone: ZoneState, target: Remote, command: NotifyCommand | None, *, from_ns: bool) -> None:
        if (notice := self.owed.get((zone, target))) is None:
            notice = self.owed[zone, target] = _Notice(self, zone, target)
        notice.begin(command, from_ns=from_ns)
        self.scheduler.soon(notice, urgent=True)


def _note_outcome(zone: ZoneState, address: str, name: str, error: str | None) -> Downstream:
    downstream = zone.downstream(address)
    if error and error != downstream.error:
        log.warning("NOTIFY failed", zone=zone.origin, target=name, error=error)
    downstream.error = error
    return downstream


class _Notice(Job):
    __slots__ = ("_commands", "_from_ns", "_notifier", "_peer", "_target", "_zone", "failures")

    def __init__(self, notifier: Notifier, zone: ZoneState, target: Remote) -> None:
        super().__init__()
        self._notifier = notifier
        self._zone = zone
        self._target = target
        self._peer = notifier.peers.at(target.address)
        self._commands: tuple[NotifyCommand, ...] = ()
        self.begin(None, from_ns=False)

    def begin(self, command: NotifyCommand | None, *, from_ns: bool) -> None:
        self.failures, self._from_ns = 0, from_ns
        if command:
            command.begin_step()
            self._commands += (command,)

    def lane(self) -> Lane:
        return self._peer.notifies

    def _is_wanted(self) -> bool:
        """The operator did not choose the addresses in NS records, so those are not tried for ever."""
        zone = self._zone
        if zone.retired or zone.time_left(self._notifier.scheduler.now()) <= 0:
            return False
        if self._from_ns:
            return zone.config.notify_ns and self.failures < TRIES_FOR_NS
        return self._target in zone.notify_targets

    async def run(self) -> float | None:
        commands, self._commands = self._commands, ()
        error: str | None = "not sent: the zone or its settings changed meanwhile"
        try:
            answered, error = await self._deliver() if self._is_wanted() else (True, error)
        finally:
            for command in commands:
                command.errors[str(self._target.address)] = error
                command.end_step()
        if not answered:
            self.failures += 1
            pause = with_jitter(backed_off(self.failures, FIRST_WAIT, LONGEST_WAIT), self._notifier.chance())
            return self._notifier.scheduler.now() + pause
        if not self.again:
            del self._notifier.owed[self._zone, self._target]
        return None

    async def _deliver(self) -> tuple[bool, str | None]:
        """Whether it was answered, and what went wrong. A refusal is an answer too, and is shown."""
        zone, header = self._zone, self._zone.header
        assert header
        message = Message(flags=AA, question=Question(zone.origin, SOA), opcode=NOTIFY, answer=[header.soa_record])
        exchange = Exchange(message, self._target.key)
        error: str | None
        try:
            await self._send(exchange)
        except SecondarydError as failure:
            error = str(failure)
        else:
            assert exchange.reply
            error = f"answered with {outcome_in_words(exchange.reply)}" if exchange.reply.rcode else None
            if exchange.tsig_error and (exchange.reply.signature or not error):
                error = str(exchange.tsig_error)
        if not (self._from_ns or self._target in zone.notify_targets):
            return True, error
        downstream = _note_outcome(zone, str(self._target.address), self._target.name, error)
        if not error:
            downstream.notified_serial = header.serial
        return exchange.reply is not None and not exchange.tsig_error and exchange.reply.rcode != SERVFAIL, error

    async def _send(self, exchange: Exchange) -> None:
        timeout = self._peer.limits.query_timeout if self.failures else TIMEOUT
        await self._notifier.peers.link(Route.for_transfers(self._target), timeout).send(exchange)
