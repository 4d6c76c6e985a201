"""Sends NOTIFY (RFC 1996) until it is answered."""

from collections.abc import Callable

import trio

from secondaryd import log
from secondaryd.config.schema import Limits, Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange, over_stream
from secondaryd.transfer.network import Network
from secondaryd.transfer.refresh import timers
from secondaryd.transfer.schedule import Job, Lane, Scheduler
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.constants import AA, NOTIFY, SERVFAIL, SOA
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import rcode_to_text

AT_ONCE = 32
TIMEOUT = 1.0
LONGEST_WAIT = 600.0


class Notifier:
    """It owes at most one NOTIFY for each zone and target, and a dead target delays no other."""

    def __init__(self, scheduler: Scheduler, network: Network, limits: Limits, chance: Callable[[], float]) -> None:
        self.scheduler, self.network, self.limits, self.chance = scheduler, network, limits, chance
        self.lanes: dict[Remote, Lane] = {}
        self.owed: dict[tuple[ZoneState, Remote], _Notice] = {}

    def reconfigure(self, limits: Limits) -> None:
        self.limits = limits
        self.lanes = {target: lane for target, lane in self.lanes.items() if lane.running}

    def announce(self, zone: ZoneState) -> None:
        for target in zone.config.notify if zone.header else ():
            if (notice := self.owed.get((zone, target))) is None:
                notice = self.owed[zone, target] = _Notice(self, zone, target)
            notice.failures = 0
            self.scheduler.soon(notice, urgent=True)


class _Notice(Job):
    __slots__ = ("_notifier", "_target", "_zone", "failures")

    def __init__(self, notifier: Notifier, zone: ZoneState, target: Remote) -> None:
        super().__init__()
        self._notifier, self._zone, self._target = notifier, zone, target
        self.failures = 0

    def lane(self) -> Lane:
        return self._notifier.lanes.setdefault(self._target, Lane(AT_ONCE))

    async def run(self) -> float | None:
        zone, now = self._zone, self._notifier.scheduler.now
        wanted = not zone.retired and self._target in zone.config.notify and zone.time_left(now()) > 0
        if wanted and not await self._deliver():
            self.failures += 1
            pause = timers.wait(timers.backed_off(self.failures, LONGEST_WAIT), 0, 0, self._notifier.chance())
            return now() + pause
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
        network, limits = self._notifier.network, self._notifier.limits
        timeout = limits.query_timeout if self.failures else TIMEOUT
        if not self._target.tls:
            return await network.send(self._target, exchange, timeout)
        stream = await network.connect(self._target, timeout)
        try:
            return await over_stream(stream, [exchange], timeout=timeout)
        finally:
            await trio.aclose_forcefully(stream)
