"""Finds out in which zones a server that we notify is behind us."""

from collections import OrderedDict
from contextlib import suppress
from itertools import islice

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.downstream.inquiry import has_followed
from secondaryd.downstream.notices import NoticeQueue
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange
from secondaryd.peers.route import Route
from secondaryd.peers.serials import SerialReply, question, serial_in
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.runtime.schedule import Job, Lane
from secondaryd.status import NotifiedServer
from secondaryd.wire.constants import NOTAUTH, REFUSED, SOA
from secondaryd.wire.serial import is_behind, is_newer
from secondaryd.wire.text import name_to_text
from secondaryd.zones.state import ZoneState

BEHIND_PER_ROUND = 100
OTHERS_PER_ROUND = 10
MOST_SKIPPED_ROUNDS = 9
SHORTEST_PAUSE = 1.0
LONGEST_PAUSE = 60.0
EXAMPLES = 3


class LagWatch(Job):
    """A zone is behind from each change until the server transfers it or answers with its serial.

    A server may fail to store what it transfers, or lose it later, so the other zones are asked about too, in turn.
    """

    def __init__(self, recipient: NoticeQueue) -> None:
        super().__init__()
        self.zones: OrderedDict[ZoneState, Remote] = OrderedDict()  # In the order in which they are asked about
        self.recipient = recipient
        self._scheduler = recipient.scheduler
        self._lane = Lane(1)
        self._behind: OrderedDict[ZoneState, float] = OrderedDict()  # Since when
        self._unknown: set[ZoneState] = set()
        self._rolled_back: OrderedDict[ZoneState, None] = OrderedDict()  # On this server alone
        self._error: str | None = None
        self._behind_to_ask = 0  # So many questions are still due at the full rate.
        self._others_to_ask = 0
        self._last_news = 0.0
        self._skipped_rounds = 0

    def lane(self) -> Lane:
        return self._lane

    def expect(self, zone: ZoneState, target: Remote, *, has_changed: bool) -> None:
        self.zones[zone] = target
        if _is_rolled_back_alone(zone):
            self._rolled_back[zone] = None
        if has_changed and zone not in self._unknown:
            self._behind.setdefault(zone, self._scheduler.now())
        self.ask_soon(zone)

    def transferred(self, zone: ZoneState, serial: int) -> None:
        """A transfer counts until the server has answered otherwise."""
        downstream = zone.downstream(self.recipient.address)
        is_repeat = downstream.transferred_serial == serial and not self._takes_no_queries(zone)
        if zone.header and zone.header.serial == serial and not is_repeat:
            self._catch_up(zone)
        self.ask_soon(zone)

    def _catch_up(self, zone: ZoneState) -> None:
        """A new member's first NOTIFY may have been refused only because the catalog came after it."""
        if self._behind.pop(zone, None) is not None and zone.downstream(self.recipient.address).error:
            self.recipient.owe(zone, self.zones[zone], None, from_ns=False)

    def _takes_no_queries(self, zone: ZoneState) -> bool:
        return zone in self._unknown or self._error is not None

    def ask_soon(self, zone: ZoneState) -> None:
        if zone in self._behind:
            self._behind.move_to_end(zone, last=False)
            self._behind_to_ask = min(self._behind_to_ask + 1, len(self._behind))
        elif zone in self.zones:
            self.zones.move_to_end(zone, last=False)
            self._others_to_ask = min(self._others_to_ask + 1, len(self.zones))
        self.hurry(self._scheduler.now())

    def hurry(self, now: float) -> None:
        self._last_news = now
        if not (self.scope or self.queue) and (self.timer is None or self.timer[0] > now + SHORTEST_PAUSE):
            self._scheduler.set(self, now + SHORTEST_PAUSE)

    def forget(self, zone: ZoneState) -> None:
        self.zones.pop(zone, None)
        self._behind.pop(zone, None)
        self._rolled_back.pop(zone, None)
        self._unknown.discard(zone)

    async def run(self) -> float | None:
        if self._is_catching_up() and self._skipped_rounds < MOST_SKIPPED_ROUNDS:
            self._skipped_rounds += 1
            return self._scheduler.now() + SHORTEST_PAUSE
        self._skipped_rounds = 0
        by_route: dict[Route, dict[ZoneState, Remote]] = {}
        for zone in self._next_zones():
            target = self.zones[zone]
            by_route.setdefault(Route.for_transfers(target), {})[zone] = target
        for route, targets in by_route.items():
            await self._ask(route, targets)
        if not self.zones:
            return None
        now = self._scheduler.now()
        if not self._error and (self._behind_to_ask or self._others_to_ask):
            return now + SHORTEST_PAUSE
        if self._error or self._behind:
            return now + min(max(now - self._last_news, SHORTEST_PAUSE), LONGEST_PAUSE)
        return now + LONGEST_PAUSE

    def _is_catching_up(self) -> bool:
        """While many zones change or are being fetched, questions would slow both sides, and soon be out of date."""
        return len(self._behind) > BEHIND_PER_ROUND and self._scheduler.now() < self._last_news + SHORTEST_PAUSE

    def _next_zones(self) -> list[ZoneState]:
        """A server that does not answer gets one question at a time."""
        behind = list(islice(self._behind, 1 if self._error else BEHIND_PER_ROUND))
        others = list(islice(self.zones, int(not behind) if self._error else OTHERS_PER_ROUND))
        for zone in behind:
            self._behind.move_to_end(zone)
        for zone in others:
            self.zones.move_to_end(zone)
        still_due = min(self._behind_to_ask, len(self._behind))  # Some have caught up without being asked.
        self._behind_to_ask = max(still_due - len(behind), 0)
        self._others_to_ask = max(self._others_to_ask - len(others), 0)
        now = self._scheduler.now()
        for zone in behind:
            if zone.time_left(now) <= 0:
                del self._behind[zone]
        rolled_back = [] if self._error else self._next_rolled_back(BEHIND_PER_ROUND - len(behind))
        return [zone for zone in dict.fromkeys(behind + rolled_back + others) if zone.time_left(now) > 0]

    def _next_rolled_back(self, most: int) -> list[ZoneState]:
        """A server that keeps the bad version is not behind, and it does not tell us when it is rolled back too."""
        zones = list(islice(self._rolled_back, most))
        for zone in zones:
            del self._rolled_back[zone]
            if _is_rolled_back_alone(zone):
                self._rolled_back[zone] = None
        return zones

    async def _ask(self, route: Route, targets: dict[ZoneState, Remote]) -> None:
        def make(zone: ZoneState) -> Exchange:
            return Exchange(question(zone.origin, SOA, edns=zone.word is not None), targets[zone].key)

        asked: dict[ZoneState, Exchange] = {}
        error = None
        try:
            await self.recipient.peers.link(route).ask_all(list(targets), make, asked)
        except SecondarydError as failure:
            error = str(failure)
        answered = {zone: exchange for zone, exchange in asked.items() if exchange.reply}
        self._note_error(None if answered else error, next(iter(targets.values())))
        for zone, exchange in answered.items():
            if zone in self.zones:
                self._judge(zone, exchange)

    def _note_error(self, error: str | None, target: Remote) -> None:
        if error and not (self._error or self.recipient.error):
            log.warning("a downstream server does not answer", target=target.name, error=error)
            self._last_news = self._scheduler.now()
        if self._error and not error:
            self._behind_to_ask = len(self._behind)
            self._others_to_ask = len(self.zones)
            self._last_news = self._scheduler.now()
            self.recipient.probe()
        self._error = error

    def _judge(self, zone: ZoneState, exchange: Exchange) -> None:
        """One that takes a zone's NOTIFY and refuses its queries has the zone, but does not show it to us."""
        assert exchange.reply
        now = self._scheduler.now()
        downstream = zone.downstream(self.recipient.address)
        takes_notify = downstream.notified_serial is not None and not downstream.error
        if takes_notify and exchange.reply.rcode in (REFUSED, NOTAUTH):
            self._unknown.add(zone)
            self._behind.pop(zone, None)
            if downstream.serial is not None:  # It may have lost the zone since that NOTIFY.
                downstream.serial = None
                self.recipient.owe(zone, self.zones[zone], None, from_ns=False)
                self.ask_soon(zone)
            return
        self._unknown.discard(zone)
        reply = None
        if not exchange.tsig_error:
            with suppress(SecondarydError):
                reply = serial_in(exchange.reply, zone.origin, now)
        if reply and _is_level(zone, reply):
            self._catch_up(zone)
        elif reply and downstream.serial is not None and is_newer(reply.serial, downstream.serial):
            self._behind[zone] = now  # A busy zone may be a step ahead whenever we ask.
        else:
            self._behind.setdefault(zone, now)
        downstream.serial = reply.serial if reply else None

    async def status(self) -> NotifiedServer:
        recipient = self.recipient
        server = NotifiedServer(
            address=recipient.address,
            name=next(iter(self.zones.values())).name,
            zones=len(self.zones),
            behind=len(self._behind),
            unknown=len(self._unknown),
            examples=[name_to_text(zone.origin) for zone in islice(self._behind, EXAMPLES)],
            error=recipient.error or self._error,
            notifies_acknowledged=recipient.acknowledged,
            notifies_failed=recipient.failed,
        )
        now = self._scheduler.now()
        pace = Pace()
        for chunk in chunks(list(self._behind.items())):
            server.behind_for = max(server.behind_for, now - min(since for _, since in chunk))
            server.overdue += sum(now - since > zone.header.soa.retry for zone, since in chunk if zone.header)
            await pace.rest()
        return server


def _is_rolled_back_alone(zone: ZoneState) -> bool:
    return zone.hold is not None and zone.hold.cause == "rollback" and not zone.rollback


def _is_level(zone: ZoneState, reply: SerialReply) -> bool:
    if zone.word:
        return has_followed(zone, reply)
    return zone.header is None or not is_behind(reply.serial, zone.header.serial)
