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
from secondaryd.wire.record import Soa

ZONES_AT_ONCE = 8
TROUBLE_PAUSE = 5.0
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
class Lane:
    """How one zone fares at one cache. The counts run from the daemon's start."""

    confirmed: int = 0
    failures: int = 0
    failure: FlushFailure | None = None
    failed_at: float = 0.0
    partial_until: float = -math.inf
    streak: int = 0
    running: bool = False
    deaf: bool = False
    rest: trio.CancelScope = field(default_factory=trio.CancelScope)


def _pause(fault: Fault, streak: int) -> float:
    first, longest = BACK_OFF[fault]
    return min(first * 2.0 ** min(streak, 16), longest)


class CacheSender:
    def __init__(
        self, name: str, cache: CacheSettings, driver: Driver, store: Store, duties: Mapping[bytes, ZoneFanout]
    ) -> None:
        self.name, self.cache, self.driver = name, cache, driver
        self.lanes: dict[bytes, Lane] = {}
        self._store, self._duties = store, duties
        self._slots = trio.CapacityLimiter(ZONES_AT_ONCE)
        self._probe_turn, self._probes, self._revived = trio.Lock(), 0, trio.Event()

    def wake(self, origin: bytes, nursery: trio.Nursery) -> None:
        """Look at the zone's box now, unless the cache has said that it does not support our messages."""
        lane = self.lanes.setdefault(origin, Lane())
        if not lane.running:
            lane.running = True
            nursery.start_soon(self._serve, origin, lane, nursery)
        elif not lane.deaf:
            lane.rest.cancel()

    def reconfigure(self, cache: CacheSettings, driver: Driver) -> None:
        """The operator may have mended something, so whatever is waiting tries again at once."""
        self.cache, self.driver, self._probes = cache, driver, 0
        for lane in self.lanes.values():
            lane.streak = 0
            lane.rest.cancel()

    def drop(self, origin: bytes) -> None:
        if lane := self.lanes.pop(origin, None):
            lane.rest.cancel()

    async def _serve(self, origin: bytes, lane: Lane, nursery: trio.Nursery) -> None:
        while self.lanes.get(origin) is lane:
            try:
                async with self._slots:
                    lane.rest, lane.deaf = trio.CancelScope(), False
                    next_round = await self._round(origin, lane, nursery)
            except StoreError as error:
                log.error("cannot update the outbox", cache=self.name, zone=origin, error=error)
                next_round = TROUBLE_PAUSE
            except Exception:
                log.bug("fan-out", cache=self.name, zone=origin)
                next_round = TROUBLE_PAUSE
            if next_round is None and not lane.rest.cancel_called:
                break
            with lane.rest:
                await (
                    self._back_off(lane, next_round) if isinstance(next_round, Fault) else trio.sleep(next_round or 0)
                )
        lane.running = False

    async def _back_off(self, lane: Lane, fault: Fault) -> None:
        if fault in (Fault.REFUSED, Fault.UNSUPPORTED):
            lane.streak, lane.deaf = lane.streak + 1, fault is Fault.UNSUPPORTED
            await trio.sleep(_pause(fault, lane.streak - 1))
            return
        revived = self._revived
        async with self._probe_turn:
            with trio.move_on_after(_pause(fault, self._probes)):
                await revived.wait()
            self._probes += not revived.is_set()

    async def _round(self, origin: bytes, lane: Lane, nursery: trio.Nursery) -> Fault | float | None:
        """Send what is due. Returns the fault to back off from, the seconds until more is due, or None if idle."""
        with self._store.read() as txn:
            box = Outbox(txn, self.name, origin)
            summary, stored = box.summary(), box.entries()
        if not summary or not stored or self.lanes.get(origin) is not lane:
            return None
        duty, soa, now = self._duties[origin], Soa.from_rdata(summary.soa.rdata), self._store.now()
        if any(entry.laggards for entry in stored):
            duty.watch.expect(soa, nursery, rewound=any(entry.flush.rewinds for entry in stored))
        current = {
            old: old.seeing(len(duty.watch.laggards(old.serial)), now) if old.laggards else old for old in stored
        }
        kept = {old: entry for old, entry in current.items() if now < entry.lapses(soa.expire)}
        due = {old: entry for old, entry in kept.items() if self._due(entry, duty) <= now}
        receipt = await self._deliver(list(due.values()), summary, duty, lane) if due else Receipt()
        done, repeat = set(receipt.done), self.driver.forgets_flushes and self.cache.repeat_after > 0
        now = self._store.now()
        after: dict[OutboxEntry, OutboxEntry | None] = {old: kept.get(old) for old in stored}
        after.update((old, entry.once_confirmed(now, repeat)) for old, entry in due.items() if entry.to_send() in done)
        if moves := [(old, new) for old, new in after.items() if new != old]:
            await self._store.write(lambda txn: Outbox(txn, self.name, origin).settle(moves, confirmed=bool(done)))
        if receipt.failure:
            return receipt.failure.fault
        times = [min(self._due(entry, duty), entry.lapses(soa.expire)) for entry in after.values() if entry]
        return max(min(times) - self._store.now(), 0.0) + 0.001 if times else None

    def _due(self, entry: OutboxEntry, duty: ZoneFanout) -> float:
        wait_until = duty.watch.wait_until(entry.serial, entry.queued, duty.wait_limit) if entry.laggards else 0.0
        return entry.due(wait_until, self.cache.repeat_after)

    async def _deliver(self, entries: list[OutboxEntry], summary: Summary, duty: ZoneFanout, lane: Lane) -> Receipt:
        origin, serial = summary.soa.owner, Soa.from_rdata(summary.soa.rdata).serial
        if lagging := duty.watch.laggards(serial):
            log.info("flushing while servers lag", cache=self.name, zone=origin, servers=",".join(lagging))
        receipt = await self.driver.send(
            FlushBatch(origin, [entry.to_send() for entry in entries], summary.soa, duty.signing_key)
        )
        now, done = self._store.now(), set(receipt.done)
        lane.confirmed += sum(not entry.confirmed and entry.to_send() in done for entry in entries)
        if receipt.partial:
            log.warning("cache flushed only in part", cache=self.name, zone=origin, serial=serial)
            lane.partial_until = max(lane.partial_until, now + max(flush.ttl for flush in receipt.partial))
        if done:
            lane.streak = self._probes = 0
            self._revived.set()
            self._revived = trio.Event()
        self._note(receipt.failure, lane, origin, serial)
        return receipt

    def _note(self, failure: FlushFailure | None, lane: Lane, origin: bytes, serial: int) -> None:
        """Only a change of fortune is worth more than a debugging line."""
        if failure:
            report = log.debug if str(failure) == str(lane.failure) else log.warning
            report("cache not flushed", cache=self.name, zone=origin, serial=serial, error=failure)
            lane.failures, lane.failed_at = lane.failures + 1, self._store.now()
        else:
            report = log.info if lane.failure else log.debug
            report("cache flushed", cache=self.name, zone=origin, serial=serial)
        lane.failure = failure
