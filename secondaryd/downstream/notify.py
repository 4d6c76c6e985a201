"""Decides whom to tell of a change with NOTIFY (RFC 1996), and has each of them watched until it has followed."""

from collections.abc import Callable, Iterable
from functools import partial

from secondaryd.config.schema import Config, Remote
from secondaryd.config.setting import Affects
from secondaryd.downstream.inquiry import Inquirer
from secondaryd.downstream.lag import LagWatch
from secondaryd.downstream.name_servers import NameServers
from secondaryd.downstream.notices import NoticeQueue, NotifyCommand, note_failure
from secondaryd.net.address import Endpoint
from secondaryd.net.hosts import is_same_host
from secondaryd.peers.datagrams import LINGER
from secondaryd.peers.host_names import HostAddresses
from secondaryd.peers.peer import Peers
from secondaryd.runtime.gathering import Gathering
from secondaryd.runtime.schedule import Scheduler
from secondaryd.status import NotifiedServer
from secondaryd.store.store import Store
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Published, Removed, Revived, SettingsApplied, WordSettled, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

SOCKET_LIFE = 10.0  # Opening one costs more than a NOTIFY does, and a forger gains little by finding its port.
MOST_KEPT_SOCKETS = 256


class Notifier(ZoneObserver):
    """It owes at most one NOTIFY for each zone and target, and a dead target delays no other.

    It keeps a recipient for an address while a zone lists it in `notify`, or something is owed to it.
    """

    def __init__(
        self, scheduler: Scheduler, store: Store, peers: Peers, config: Config, chance: Callable[[], float]
    ) -> None:
        self._scheduler = scheduler
        self._peers = peers
        self._chance = chance
        self._recipients: dict[Endpoint, NoticeQueue] = {}
        self._watches: dict[Endpoint, LagWatch] = {}
        self.inquirer = Inquirer(scheduler, peers)
        self._name_servers = NameServers(store, peers.names, config.server)
        self._changed = Gathering(scheduler, self._owe_change, self._send_owed)
        self._unsent: dict[NoticeQueue, None] = {}

    @property
    def owed(self) -> int:
        return len(self._changed) + sum(len(recipient.owed) for recipient in self._recipients.values())

    def reconfigure(self, config: Config) -> None:
        self._name_servers.reconfigure(config.server)

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        """A start announces every zone too, since a NOTIFY that a crash cut short would otherwise be lost."""
        if isinstance(event, Removed):
            self._stop_watching(zone, kept=())
        elif isinstance(event, SettingsApplied) and event.before and event.before.notify != zone.config.notify:
            self._stop_watching(zone, kept=zone.notify_targets)
        if not (zone.config.notify or zone.config.notify_ns):
            return
        has_new_targets = isinstance(event, SettingsApplied) and Affects.NOTIFY in event.affects
        if has_new_targets or isinstance(event, Published | Revived | WordSettled):
            if isinstance(event, Published) and not zone.rollback:
                self._changed.add(zone)
            else:
                self.announce(zone)
            for target in zone.notify_targets if zone.header else ():
                self._watch(target.address).expect(zone, target, has_changed=isinstance(event, Published))

    def _owe_change(self, zone: ZoneState) -> None:
        if zone.retired:
            return
        for target in zone.notify_targets if zone.header else ():
            recipient = self._recipient(target.address)
            recipient.add(zone, target, None, from_ns=False)
            self._unsent[recipient] = None
        self._announce_to_name_servers(zone, None)

    def _send_owed(self) -> None:
        """One server after another, so that each wakes once for many zones."""
        unsent = self._unsent
        self._unsent = {}
        for recipient in unsent:
            recipient.send_waiting()

    def announce(self, zone: ZoneState, command: NotifyCommand | None = None) -> None:
        for target in zone.notify_targets if zone.header else ():
            self._recipient(target.address).owe(zone, target, command, from_ns=False)
        self._announce_to_name_servers(zone, command)

    def _announce_to_name_servers(self, zone: ZoneState, command: NotifyCommand | None) -> None:
        for name in self._name_servers.of(zone.origin) if zone.config.notify_ns else ():
            if command:
                command.begin_step()
            self._name_servers.find(name, (zone, command), partial(self._tell_name_server, zone, name, command))

    def retarget(self, zone: ZoneState, gained: Iterable[Remote]) -> None:
        """A host name in the zone's `notify` has other addresses."""
        self._stop_watching(zone, kept=zone.notify_targets)
        for target in gained if zone.header else ():
            self._recipient(target.address).owe(zone, target, None, from_ns=False)
            self._watch(target.address).expect(zone, target, has_changed=False)
            if zone.word:
                self.inquirer.begin(zone, target, from_ns=False)

    def note_transfer(self, zone: ZoneState, host: str, serial: int) -> None:
        """A transfer does not say which of several servers on one address it is for."""
        listed = [target.address for target in zone.notify_targets if is_same_host(target.address.host, host)]
        now = self._scheduler.now()
        for watch in filter(None, map(self._watches.get, listed)):
            watch.recipient.fetched_at = now
            if len(listed) == 1:
                watch.transferred(zone, serial)
            else:
                watch.hurry(now)
        if len(listed) <= 1:
            zone.downstream(str(listed[0]) if listed else host).transferred_serial = serial

    async def status(self) -> list[NotifiedServer]:
        servers = [await watch.status() for watch in list(self._watches.values()) if watch.zones]
        return sorted(servers, key=lambda server: server.address)

    def _recipient(self, address: Endpoint, *, from_ns: bool = False) -> NoticeQueue:
        """One from the NS records is dropped as soon as it has answered, so nothing would use its socket again."""
        recipient = self._recipients.get(address)
        if recipient is None:
            when_settled = partial(self._drop_if_unused, address)
            life = LINGER if from_ns or len(self._recipients) >= MOST_KEPT_SOCKETS else SOCKET_LIFE
            recipient = NoticeQueue(str(address), self._scheduler, self._peers, self._chance, when_settled, life)
            self._recipients[address] = recipient
        return recipient

    def _watch(self, address: Endpoint) -> LagWatch:
        watch = self._watches.get(address)
        if watch is None:
            watch = self._watches[address] = LagWatch(self._recipient(address))
        return watch

    def _stop_watching(self, zone: ZoneState, kept: tuple[Remote, ...]) -> None:
        for address in self._watches.keys() - {target.address for target in kept}:
            watch = self._watches[address]
            watch.forget(zone)
            if not watch.zones:
                self._scheduler.cancel(self._watches.pop(address))
                self._drop_if_unused(address)

    def _drop_if_unused(self, address: Endpoint) -> None:
        recipient = self._recipients.get(address)
        if recipient and not recipient.owed and address not in self._watches:
            self._scheduler.clear(self._recipients.pop(address))

    def _tell_name_server(
        self, zone: ZoneState, name: bytes, command: NotifyCommand | None, found: HostAddresses
    ) -> None:
        listed = {target.address for target in zone.notify_targets}
        text = name_to_text(name)
        for target in self._name_servers.targets(found.hosts):
            if target.address not in listed:
                self._recipient(target.address, from_ns=True).owe(zone, target, command, from_ns=True)
                self.inquirer.found_in_ns(zone, target)
        if found.error:
            note_failure(zone, text, text, found.error)
            if command:
                command.errors[text] = found.error
        elif zone.downstreams:
            zone.downstreams.pop(text, None)
        if command:
            command.end_step()
