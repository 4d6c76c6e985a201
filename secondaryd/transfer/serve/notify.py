"""Sends NOTIFY (RFC 1996) until it is answered."""

import trio

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange, over_stream
from secondaryd.transfer.refresh import timers
from secondaryd.transfer.refresh.keeper import Workshop
from secondaryd.transfer.schedule import Job, Lane
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.constants import AA, NOTIFY, SERVFAIL, SOA
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import rcode_to_text

AT_ONCE = 32
TIMEOUT = 1.0
LONGEST_WAIT = 600.0


class Notifier:
    """It owes at most one NOTIFY for each zone and target, and a dead target delays no other."""

    def __init__(self, shop: Workshop) -> None:
        self.shop = shop
        self.lanes: dict[Remote, Lane] = {}
        self.owed: dict[tuple[ZoneState, Remote], _Notice] = {}

    def announce(self, zone: ZoneState) -> None:
        for target in zone.config.notify:
            if (notice := self.owed.get((zone, target))) is None:
                notice = self.owed[zone, target] = _Notice(self, zone, target)
            notice.failures = 0
            self.shop.scheduler.soon(notice, urgent=True)


class _Notice(Job):
    __slots__ = ("_notifier", "_target", "_zone", "failures")

    def __init__(self, notifier: Notifier, zone: ZoneState, target: Remote) -> None:
        super().__init__()
        self._notifier, self._zone, self._target = notifier, zone, target
        self.failures = 0

    def lane(self) -> Lane:
        return self._notifier.lanes.setdefault(self._target, Lane(AT_ONCE))

    async def run(self) -> float | None:
        zone, shop = self._zone, self._notifier.shop
        wanted = not zone.retired and self._target in zone.config.notify and zone.time_left(shop.upstreams.now()) > 0
        if wanted and not await self._deliver():
            self.failures += 1
            pause = timers.wait(timers.backed_off(self.failures, LONGEST_WAIT), 0, 0, shop.chance.random())
            return shop.upstreams.now() + pause
        if not self.again:
            del self._notifier.owed[zone, self._target]
        return None

    async def _deliver(self) -> bool:
        """Whether it was answered. A refusal is an answer too, and is shown."""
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
            error = f"answered with {rcode_to_text(exchange.reply.rcode)}" if exchange.reply.rcode else None
            error = exchange.distrust if exchange.distrust and (exchange.reply.signature or not error) else error
        downstream = zone.downstream(str(self._target.address))
        if error and error != downstream.error:
            log.warning("NOTIFY failed", zone=zone.origin, target=self._target.name, error=error)
        downstream.error = error
        if not error:
            downstream.notified_serial = header.serial
        return exchange.reply is not None and not exchange.distrust and exchange.reply.rcode != SERVFAIL

    async def _send(self, exchange: Exchange) -> None:
        upstreams = self._notifier.shop.upstreams
        timeout = upstreams.limits.query_timeout if self.failures else TIMEOUT
        if not self._target.tls:
            return await upstreams.network.send(self._target, exchange, timeout)
        stream = await upstreams.network.connect(self._target, timeout)
        try:
            return await over_stream(stream, [exchange], timeout=timeout)
        finally:
            await trio.aclose_forcefully(stream)
