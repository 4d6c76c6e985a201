"""Empties one cache's outbox. Each zone that has entries gets a task, so that none waits for another's faults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import Driver, Fault, FlushBatch, FlushFailure, Receipt
from secondaryd.fanout.entry import OutboxEntry
from secondaryd.fanout.outbox import Outbox, Summary
from secondaryd.fanout.watch import Watch
from secondaryd.store.errors import StoreError
from secondaryd.store.store import Store
from secondaryd.totals import Totals
from secondaryd.wire.record import Soa

ZONES_AT_ONCE = 8
ERROR_PAUSE = 5.0
# The first pause after a fault, and the longest. A cache that is down is probed for one zone at a time.
BACK_OFF = {
    Fault.UNREACHABLE: (0.1, 5.0),
    Fault.SILENT: (0.1, 5.0),
    Fault.REFUSED: (0.25, 60.0),
    Fault.UNSUPPORTED: (10.0, 300.0),
}
Move = tuple[OutboxEntry, OutboxEntry | None]


class ZoneFanout(NamedTuple):
    """What a zone's settings ask of fan-out."""

    caches: tuple[str, ...]
    watch: Watch
    wait_limit: float
    signing_key: Path | None


@dataclass(slots=True)
class Delivery:
    """The state of sending one zone's flushes to one cache. The counts run from the daemon's start."""

    confirmed: int = 0
    failures: int = 0
    failure: FlushFailure | None = None
    failed_at: float = 0.0
    partial_until: float = -math.inf
    retries: int = 0
    running: bool = False
    unsupported: bool = False
    pause: trio.CancelScope = field(default_factory=trio.CancelScope)


def _pause(fault: Fault, retries: int) -> float:
    first, longest = BACK_OFF[fault]
    return min(first * 2.0 ** min(retries, 16), longest)


class CacheSender:
    def __init__(
        self,
        name: str,
        cache: CacheSettings,
        driver: Driver,
        store: Store,
        zones: Mapping[bytes, ZoneFanout],
        totals: Totals,
    ) -> None:
        self.name, self.cache, self.driver = name, cache, driver
        self.deliveries: dict[bytes, Delivery] = {}
        self._store, self._zones, self._totals = store, zones, totals
        self._slots = trio.CapacityLimiter(ZONES_AT_ONCE)
        self._probe_turn, self._probes, self._recovered = trio.Lock(), 0, trio.Event()

    def wake(self, origin: bytes, nursery: trio.Nursery) -> None:
        """Look at the zone's outbox now, unless the cache has said that it does not support our messages."""
        delivery = self.deliveries.setdefault(origin, Delivery())
        if not delivery.running:
            delivery.running = True
            nursery.start_soon(self._serve, origin, delivery, nursery)
        elif not delivery.unsupported:
            delivery.pause.cancel()

    def reconfigure(self, cache: CacheSettings, driver: Driver) -> None:
        """Retry at once whatever is waiting, since the new settings may have fixed its error."""
        self.cache, self.driver, self._probes = cache, driver, 0
        for delivery in self.deliveries.values():
            delivery.retries = 0
            delivery.pause.cancel()

    def drop(self, origin: bytes) -> None:
        if delivery := self.deliveries.pop(origin, None):
            delivery.pause.cancel()

    async def _serve(self, origin: bytes, delivery: Delivery, nursery: trio.Nursery) -> None:
        while self.deliveries.get(origin) is delivery:
            try:
                async with self._slots:
                    delivery.pause, delivery.unsupported = trio.CancelScope(), False
                    next_round = await self._round(origin, delivery, nursery)
            except StoreError as error:
                log.error("cannot update the outbox", cache=self.name, zone=origin, error=error)
                next_round = ERROR_PAUSE
            except Exception:
                log.bug("fan-out", cache=self.name, zone=origin)
                next_round = ERROR_PAUSE
            if next_round is None and not delivery.pause.cancel_called:
                break
            with delivery.pause:
                await (
                    self._back_off(delivery, next_round)
                    if isinstance(next_round, Fault)
                    else trio.sleep(next_round or 0)
                )
        delivery.running = False

    async def _back_off(self, delivery: Delivery, fault: Fault) -> None:
        if fault in (Fault.REFUSED, Fault.UNSUPPORTED):
            delivery.retries, delivery.unsupported = delivery.retries + 1, fault is Fault.UNSUPPORTED
            await trio.sleep(_pause(fault, delivery.retries - 1))
            return
        recovered = self._recovered
        async with self._probe_turn:
            with trio.move_on_after(_pause(fault, self._probes)):
                await recovered.wait()
            self._probes += not recovered.is_set()

    async def _round(self, origin: bytes, delivery: Delivery, nursery: trio.Nursery) -> Fault | float | None:
        """Send what is due. Returns the fault to back off from, the seconds until more is due, or None if idle."""
        with self._store.read() as txn:
            outbox = Outbox(txn, self.name, origin)
            summary, stored = outbox.summary(), outbox.entries()
        if not summary or not stored or self.deliveries.get(origin) is not delivery:
            return None
        zone_fanout, soa, now = self._zones[origin], Soa.from_rdata(summary.soa.rdata), self._store.now()
        if any(entry.laggards for entry in stored):
            zone_fanout.watch.expect(soa, nursery, rewound=any(entry.flush.rewinds for entry in stored))
        current = {
            old: old.with_laggards(len(zone_fanout.watch.laggards(old.serial)), now) if old.laggards else old
            for old in stored
        }
        kept = {old: entry for old, entry in current.items() if now < entry.expires_at(soa.expire)}
        due = {old: entry for old, entry in kept.items() if self._due(entry, zone_fanout) <= now}
        receipt = await self._deliver(list(due.values()), summary, zone_fanout, delivery) if due else Receipt()
        done, repeat = set(receipt.done), self.driver.needs_repeat and self.cache.repeat_after > 0
        now = self._store.now()
        after: dict[OutboxEntry, OutboxEntry | None] = {old: kept.get(old) for old in stored}
        after.update(
            (old, entry.after_confirmation(now, repeat)) for old, entry in due.items() if entry.to_send() in done
        )
        if moves := [(old, new) for old, new in after.items() if new != old]:
            await self._store.write(lambda txn: Outbox(txn, self.name, origin).settle(moves, confirmed=bool(done)))
        if receipt.failure:
            return receipt.failure.fault
        times = [min(self._due(entry, zone_fanout), entry.expires_at(soa.expire)) for entry in after.values() if entry]
        return max(min(times) - self._store.now(), 0.0) + 0.001 if times else None

    def _due(self, entry: OutboxEntry, zone_fanout: ZoneFanout) -> float:
        wait_until = (
            zone_fanout.watch.wait_until(entry.serial, entry.queued, zone_fanout.wait_limit) if entry.laggards else 0.0
        )
        return entry.due(wait_until, self.cache.repeat_after)

    async def _deliver(
        self, entries: list[OutboxEntry], summary: Summary, zone_fanout: ZoneFanout, delivery: Delivery
    ) -> Receipt:
        origin, serial = summary.soa.owner, Soa.from_rdata(summary.soa.rdata).serial
        if lagging := zone_fanout.watch.laggards(serial):
            log.info("flushing while servers lag", cache=self.name, zone=origin, servers=",".join(lagging))
        receipt = await self.driver.send(
            FlushBatch(origin, [entry.to_send() for entry in entries], summary.soa, zone_fanout.signing_key)
        )
        now, done = self._store.now(), set(receipt.done)
        confirmed = sum(not entry.confirmed and entry.to_send() in done for entry in entries)
        delivery.confirmed += confirmed
        self._totals.add(self.name, "confirmed", confirmed)
        if receipt.partial:
            log.warning("cache flushed only in part", cache=self.name, zone=origin, serial=serial)
            delivery.partial_until = max(delivery.partial_until, now + max(flush.ttl for flush in receipt.partial))
        if done:
            delivery.retries = self._probes = 0
            self._recovered.set()
            self._recovered = trio.Event()
        self._record_result(receipt.failure, delivery, origin, serial)
        return receipt

    def _record_result(self, failure: FlushFailure | None, delivery: Delivery, origin: bytes, serial: int) -> None:
        """Log a new error, or a recovery. Repeats of either are logged only for debugging."""
        if failure:
            report = log.debug if str(failure) == str(delivery.failure) else log.warning
            report("cache not flushed", cache=self.name, zone=origin, serial=serial, error=failure)
            delivery.failures, delivery.failed_at = delivery.failures + 1, self._store.now()
            self._totals.add(self.name, "failures")
        else:
            report = log.info if delivery.failure else log.debug
            report("cache flushed", cache=self.name, zone=origin, serial=serial)
        delivery.failure = failure
