"""Asks the servers that we notify whether they have obeyed a zone's word."""

from secondaryd.config.remotes import Remote
from secondaryd.errors import SecondarydError
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import SerialReply, question, serial_in
from secondaryd.runtime.schedule import Job, Lane, Scheduler
from secondaryd.wire.constants import IXFR, REFUSED, SOA
from secondaryd.zones.events import Heard, SettingsApplied, WordSettled, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

SHORTEST_PAUSE = 0.1
LONGEST_PAUSE = 10.0
ONCE_FOLLOWED = 60.0
AFTER_A_RELEASE = 3600.0  # For so long a server that has not followed is still asked.


class Inquirer(ZoneObserver):
    """It has at most one inquiry for each zone and target."""

    heeds = Heard, WordSettled, SettingsApplied

    def __init__(self, scheduler: Scheduler, peers: Peers) -> None:
        self.scheduler = scheduler
        self.peers = peers
        self.open: dict[tuple[ZoneState, Remote], _Inquiry] = {}

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if not isinstance(event, SettingsApplied) or zone.rollback:
            for target in zone.notify_targets:
                self.begin(zone, target, from_ns=False)

    def begin(self, zone: ZoneState, target: Remote, *, from_ns: bool) -> None:
        zone.downstream(str(target.address)).has_followed = False
        inquiry = self.open.setdefault((zone, target), _Inquiry(self, zone, target))
        inquiry.began_at = self.scheduler.now()
        inquiry.from_ns = from_ns
        self.scheduler.cancel(inquiry)
        self.scheduler.set(inquiry, inquiry.began_at + SHORTEST_PAUSE)

    def found_in_ns(self, zone: ZoneState, target: Remote) -> None:
        if (zone.word and zone.word.is_rollback) or (zone, target) in self.open:
            self.begin(zone, target, from_ns=True)


class _Inquiry(Job):
    def __init__(self, inquirer: Inquirer, zone: ZoneState, target: Remote) -> None:
        super().__init__()
        self._inquirer = inquirer
        self._zone = zone
        self._target = target
        self._peer = inquirer.peers.at(target.address)
        self.began_at = 0.0
        self.from_ns = False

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
        zone = self._zone
        return not zone.retired and (zone.config.notify_ns if self.from_ns else self._target in zone.notify_targets)

    async def _ask(self) -> SerialReply | None:
        """One that refuses our queries may yet let us transfer, and an IXFR begins with its SOA record."""
        zone = self._zone
        link = self._inquirer.peers.link(Route.for_transfers(self._target))
        try:
            rtype = SOA
            reply = await self._peer.ask(question(zone.origin, SOA, edns=True), link, self._target.key)
            if reply.rcode == REFUSED and zone.header:
                rtype = IXFR
                request = question(zone.origin, IXFR, edns=True, ours=zone.header.soa_record)
                reply = await self._peer.ask(request, link, self._target.key)
            return serial_in(reply, zone.origin, self._inquirer.scheduler.now(), rtype)
        except SecondarydError:
            return None


def has_followed(zone: ZoneState, reply: SerialReply) -> bool:
    """After a release, no server has caught up until we have."""
    word = zone.word
    header = zone.header
    if word and word.is_rollback:  # That needs no copy of our own.
        return word.is_restored_in(reply.serial, reply.fleet.digest)
    if word is None or header is None or header.needs_transfer:
        return False
    return word.is_followed_in(reply.serial, reply.fleet, header.serial, header.content_digest)
