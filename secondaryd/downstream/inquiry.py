"""Asks the servers that we notify whether they have obeyed a zone's word."""

from collections.abc import Iterable

from secondaryd.config.remotes import Remote
from secondaryd.errors import SecondarydError
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import SerialReply, question, serial_in
from secondaryd.runtime.schedule import Job, Lane, Scheduler
from secondaryd.wire.constants import SOA
from secondaryd.wire.serial import is_newer
from secondaryd.zones.events import Heard, SettingsApplied, WordSettled, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

SHORTEST_PAUSE = 0.1
LONGEST_PAUSE = 10.0
ONCE_FOLLOWED = 60.0
AFTER_A_RELEASE = 3600.0  # For so long a server that has not followed is still asked.


class Inquirer(ZoneObserver):
    """It has at most one inquiry for each zone and target."""

    def __init__(self, scheduler: Scheduler, peers: Peers) -> None:
        self.scheduler = scheduler
        self.peers = peers
        self.open: dict[tuple[ZoneState, Remote], _Inquiry] = {}

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if isinstance(event, Heard | WordSettled) or (isinstance(event, SettingsApplied) and zone.rollback):
            self._begin(zone, zone.notify_targets)

    def welcome(self, zone: ZoneState, targets: Iterable[Remote]) -> None:
        if zone.word:
            self._begin(zone, targets)

    def _begin(self, zone: ZoneState, targets: Iterable[Remote]) -> None:
        for target in targets:
            zone.downstream(str(target.address)).has_followed = False
            inquiry = self.open.setdefault((zone, target), _Inquiry(self, zone, target))
            inquiry.began_at = self.scheduler.now()
            self.scheduler.cancel(inquiry)
            self.scheduler.set(inquiry, inquiry.began_at + SHORTEST_PAUSE)


class _Inquiry(Job):
    def __init__(self, inquirer: Inquirer, zone: ZoneState, target: Remote) -> None:
        super().__init__()
        self._inquirer = inquirer
        self._zone = zone
        self._target = target
        self._peer = inquirer.peers.at(target.address)
        self.began_at = 0.0

    def lane(self) -> Lane:
        return self._peer.inquiries

    async def run(self) -> float | None:
        """While the zone is rolled back it goes on, since a server that cannot follow may yet take the bad version."""
        zone = self._zone
        reply = await self._ask() if self._is_wanted() else None
        if self._is_wanted():
            downstream = zone.downstream(str(self._target.address))
            downstream.serial = reply.serial if reply else None
            downstream.has_followed = reply is not None and has_followed(zone, reply)
            now = self._inquirer.scheduler.now()
            waited = now - self.began_at
            if (zone.word and zone.word.is_rollback) or (not downstream.has_followed and waited < AFTER_A_RELEASE):
                pause = min(max(waited / 4, SHORTEST_PAUSE), LONGEST_PAUSE)
                return now + (ONCE_FOLLOWED if downstream.has_followed else pause)
        del self._inquirer.open[zone, self._target]
        return None

    def _is_wanted(self) -> bool:
        return not self._zone.retired and self._target in self._zone.notify_targets

    async def _ask(self) -> SerialReply | None:
        origin = self._zone.origin
        link = self._inquirer.peers.link(Route.for_transfers(self._target))
        try:
            reply = await self._peer.ask(question(origin, SOA, edns=True), link, self._target.key)
            return serial_in(reply, origin, self._inquirer.scheduler.now())
        except SecondarydError:
            return None


def has_followed(zone: ZoneState, reply: SerialReply) -> bool:
    """A server that does not tell us its word is judged by its serial."""
    word = zone.word
    header = zone.header
    if word is None or header is None:
        return False
    if word.is_rollback:
        return word.is_restored_in(reply.serial, reply.fleet.digest)
    if header.needs_transfer or (reply.fleet.word and word.is_after(reply.fleet.word)):
        return False
    return reply.serial == header.serial or (is_newer(reply.serial, header.serial) and not word.undoes(reply.serial))
