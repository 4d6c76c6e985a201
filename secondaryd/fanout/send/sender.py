"""Empties one cache's outboxes. Each zone that has entries gets a task, so that none waits for another's faults."""

import math
from collections.abc import Callable
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, KnownZones, Receipt
from secondaryd.fanout.outbox.entry import Move, OutboxEntry
from secondaryd.fanout.outbox.partials import PartialFlushes
from secondaryd.fanout.outbox.stored import Outbox
from secondaryd.fanout.plan.flush import FlushCause
from secondaryd.fanout.send.check import CacheCheck, harmless_flush
from secondaryd.fanout.send.delivery import ERROR_PAUSE, PROBE_PAUSE, Delivery, DueEntries, ZoneFanout, back_off
from secondaryd.fanout.send.order import CachesBehind
from secondaryd.fanout.send.paced import PacedQueue, Results
from secondaryd.fanout.send.watch import Obeyed
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.store.tables import WORDS
from secondaryd.wire.record import Soa

ZONES_AT_ONCE = 8


class _Backlog(NamedTuple):
    """One zone's outbox. `current` has each stored entry as it is now, or None if it has run out."""

    due: DueEntries
    current: dict[OutboxEntry, OutboxEntry | None]
    behind: CachesBehind
    soa: Soa


class CacheSender:
    """`behind` are the caches that go first. `settled` is called with this cache and a zone when its outbox shrinks."""

    def __init__(
        self,
        cache: CacheSettings,
        driver: Driver,
        behind: tuple[str, ...],
        store: Store,
        zones: KnownZones,
        check: CacheCheck,
        partials: PartialFlushes,
        settled: Callable[[str, bytes], None],
    ) -> None:
        self.name, self.cache, self.driver, self.behind, self.check = cache.name, cache, driver, behind, check
        self.deliveries: dict[bytes, Delivery] = {}
        self.confirmed = self.failures = 0  # For all zones, those that have gone included.
        self._store, self._partials, self._settled = store, partials, settled
        self._paced = PacedQueue(cache, driver, zones, store.now, self._read_paced, self._settle_paced)
        self._slots = trio.CapacityLimiter(ZONES_AT_ONCE)
        self._probe_turn, self._probes, self._recovered = trio.Lock(), 0, trio.Event()

    def wake(self, origin: bytes, zone: ZoneFanout, nursery: trio.Nursery) -> None:
        """Look at the zone's outbox now, unless the cache has said that it does not support our messages."""
        delivery = self.deliveries.setdefault(origin, Delivery(zone))
        delivery.zone, delivery.is_first_version = zone, False
        if not delivery.running:
            delivery.running = True
            nursery.start_soon(self._serve, origin, delivery, nursery)
        elif not delivery.unsupported:
            delivery.pause.cancel()

    def add_first_version(self, origin: bytes, zone: ZoneFanout, nursery: trio.Nursery) -> None:
        """As `wake`, for an outbox that holds nothing else. A cold start cannot afford a task for each zone."""
        if origin in self.deliveries:
            self.wake(origin, zone, nursery)
        else:
            self.deliveries[origin] = Delivery(zone, has_entries=True, is_first_version=True)
            self._paced.add(origin, nursery)

    def reconfigure(self, cache: CacheSettings, driver: Driver, behind: tuple[str, ...]) -> None:
        """Retry at once whatever is waiting, since the new settings may have fixed its error."""
        driver.has_confirmed = self.driver.has_confirmed and cache.address == self.cache.address
        self.cache, self.driver, self.behind, self._probes = cache, driver, behind, 0
        self._paced.reconfigure(cache, driver)
        for delivery in self.deliveries.values():
            delivery.retries = 0
            delivery.pause.cancel()

    def drop(self, origin: bytes) -> None:
        self._paced.discard(origin)
        if delivery := self.deliveries.pop(origin, None):
            delivery.pause.cancel()

    def is_running(self, origin: bytes) -> bool:
        return origin in self.deliveries and self.deliveries[origin].running

    def busy_zones(self) -> list[bytes]:
        """Those that may have a backlog."""
        return [origin for origin, delivery in self.deliveries.items() if delivery.has_entries or delivery.running]

    async def _serve(self, origin: bytes, delivery: Delivery, nursery: trio.Nursery) -> None:
        while self.deliveries.get(origin) is delivery:
            try:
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
                if isinstance(next_round, CacheFault):
                    await self._back_off(delivery, next_round)
                else:
                    await trio.sleep(next_round or 0)
        delivery.running = False

    async def _back_off(self, delivery: Delivery, fault: CacheFault) -> None:
        """A cache that is down is probed for one zone at a time."""
        if fault in (CacheFault.REFUSED, CacheFault.UNSUPPORTED):
            delivery.retries, delivery.unsupported = delivery.retries + 1, fault is CacheFault.UNSUPPORTED
            await trio.sleep(back_off(fault, delivery.retries - 1))
            return
        recovered = self._recovered
        async with self._probe_turn:
            with trio.move_on_after(back_off(fault, self._probes)):
                await recovered.wait()
            self._probes += not recovered.is_set()

    async def _round(self, origin: bytes, delivery: Delivery, nursery: trio.Nursery) -> CacheFault | float | None:
        """Send what is due. Returns the fault to back off from, the seconds until more is due, or None if idle."""
        if self.deliveries.get(origin) is not delivery:
            return None
        if delivery.awaits_peers and delivery.probe_at <= self._store.now():
            await self._probe_peers(origin, delivery)
        if not (backlog := self._backlog(origin, delivery, nursery)):
            await self._settle([(origin, [], False)] if not delivery.zone.caches else [])
            delivery.has_entries = delivery.awaits_peers = False
            delivery.stale_sources = ()
            return None
        zone, (due, after, behind, soa) = delivery.zone, backlog
        receipt, delivery.has_entries = Receipt(), True
        delivery.is_first_version = [(old.flush.cause, old.confirmed) for old in after] == [
            (FlushCause.FIRST_VERSION, False)
        ]
        if due.has_edits():
            self._paced.discard(origin)
            receipt = await self._deliver(due, delivery, soa.serial)
            after.update(due.moves(receipt, self._store.now()))
        elif due.entries:
            self._paced.add(origin, nursery)
            after = {old: entry for old, entry in after.items() if old not in due.entries}
        left = [entry for entry in after.values() if entry]
        delivery.stale_sources = _stale_sources(left, zone, behind)
        delivery.awaits_peers = any(entry.awaits_peers for entry in left)
        if moves := [(old, new) for old, new in after.items() if new != old]:
            await self._settle([(origin, moves, bool(receipt.done))])
        if receipt.failure:
            return receipt.failure.fault
        pause = self._time_to_next(left, zone, behind, soa)
        if pause is None and due.has_edits() and delivery.has_entries:
            return 0.0  # The paced queue may have rewritten an entry meanwhile, which our moves then missed.
        return min(pause or math.inf, PROBE_PAUSE) if delivery.awaits_peers else pause

    async def _probe_peers(self, origin: bytes, delivery: Delivery) -> None:
        """A flush that drops nothing is passed on like any other."""
        started = self._store.now()
        with self._store.read() as txn:
            summary = Outbox(txn, self.name, origin).summary()
        batch = FlushBatch(
            origin, [harmless_flush(origin)], summary.soa if summary else None, delivery.zone.signing_key
        )
        async with self._slots:
            receipt = await self.driver.send(batch)
        delivery.probe_at = self._store.now() + PROBE_PAUSE
        if receipt.done and not receipt.unshared:
            delivery.peers_reached_at = started

    def _backlog(self, origin: bytes, delivery: Delivery, nursery: trio.Nursery) -> _Backlog | None:
        """Read the zone's outbox, and start watching the servers that its entries wait for."""
        zone = delivery.zone
        with self._store.read() as txn:
            outbox = Outbox(txn, self.name, origin)
            summary, stored = outbox.summary(), outbox.entries()
            behind = CachesBehind({name: Outbox(txn, name, origin).entries() for name in self.behind})
            obeyed = _obeyed(txn, origin) if zone.watch.has_servers() else None
        if not summary or not stored:
            return None
        soa, now = Soa.from_rdata(summary.soa.rdata), self._store.now()
        if any(entry.laggards for entry in stored):
            rewound = any(entry.flush.rewinds and entry.flush.cause == FlushCause.EDIT for entry in stored)
            zone.watch.expect(soa, obeyed, nursery, rewound=rewound)
        current = {
            old: old.with_laggards(len(zone.watch.laggards(old.serial)), now) if old.laggards else old for old in stored
        }
        if delivery.awaits_peers:
            current = {old: one.with_peers_reached(delivery.peers_reached_at, now) for old, one in current.items()}
        after = {old: entry if now < entry.expires_at(soa.expire) else None for old, entry in current.items()}
        is_crowded = 2 * summary.pending > self.cache.max_backlog  # To wait any longer would widen them.
        entries = {
            old: entry
            for old, entry in after.items()
            if entry and self._due(entry, zone, behind, is_crowded=is_crowded) <= now
        }
        repeat = self.driver.needs_repeat and self.cache.repeat_after > 0
        due = DueEntries(
            origin,
            FlushBatch(origin, [entry.flush for entry in entries.values()], summary.soa, zone.signing_key),
            entries,
            repeat or any(map(behind.unfinished, entries.values())),
            max((entry.expires_at(soa.expire) for entry in entries.values()), default=now),
        )
        return _Backlog(due, after, behind, soa)

    def _read_paced(self, origin: bytes, nursery: trio.Nursery) -> DueEntries | None:
        """Whatever is not simply due, such as an entry that has run out or must wait, is left to the zone's task."""
        if not (delivery := self.deliveries.get(origin)):
            return None
        backlog = self._backlog(origin, delivery, nursery)
        if backlog and backlog.due.entries and not backlog.due.has_edits():
            return backlog.due
        self.wake(origin, delivery.zone, nursery)
        return None

    def _due(self, entry: OutboxEntry, zone: ZoneFanout, behind: CachesBehind, *, is_crowded: bool = False) -> float:
        wait_until = -math.inf
        if entry.laggards and not is_crowded:
            wait_until = zone.watch.wait_until(entry.oldest_serial, entry.queued, zone.wait_limit)
        return behind.not_before(entry, entry.due(wait_until, self.cache.repeat_after))

    def _time_to_next(self, left: list[OutboxEntry], zone: ZoneFanout, behind: CachesBehind, soa: Soa) -> float | None:
        """A paced entry that waits for another cache needs no task meanwhile, since that cache's sender wakes us."""
        timed = [entry for entry in left if entry.flush.cause == FlushCause.EDIT or not behind.unconfirmed(entry)]
        soonest = min(
            (min(self._due(one, zone, behind), one.expires_at(soa.expire)) for one in timed), default=math.inf
        )
        return max(soonest - self._store.now(), 0.0) + 0.001 if timed else None

    async def _deliver(self, due: DueEntries, delivery: Delivery, serial: int) -> Receipt:
        """Log a new error, or a recovery. Repeats of either are logged only for debugging."""
        waited_for = (entry.oldest_serial for entry in due.entries.values() if entry.laggards)
        if lagging := sorted({name for oldest in waited_for for name in delivery.zone.watch.laggards(oldest)}):
            log.info("flushing while servers lag", cache=self.name, zone=due.origin, servers=",".join(lagging))
        async with self._slots:
            receipt = await self.driver.send(due.batch)
        if receipt.partial:
            known = self._partials.reason(self.name, self._store.now(), [due.origin])
            report = log.debug if known == receipt.reason else log.warning
            report("cache flushed only in part", cache=self.name, zone=due.origin, serial=serial, reason=receipt.reason)
        if receipt.unshared and not delivery.awaits_peers:
            log.warning("cache cannot reach its peers", cache=self.name, zone=due.origin, serial=serial)
        if receipt.failure:
            report = log.debug if str(receipt.failure) == str(delivery.failure) else log.warning
            report("cache not flushed", cache=self.name, zone=due.origin, serial=serial, error=receipt.failure)
        else:
            report = log.info if delivery.failure else log.debug
            report("cache flushed", cache=self.name, zone=due.origin, serial=serial)
        self._count(due, delivery, receipt)
        return receipt

    def _count(self, due: DueEntries, delivery: Delivery, receipt: Receipt) -> None:
        now, done = self._store.now(), set(receipt.done)
        confirmed = sum(not entry.confirmed and entry.flush in done for entry in due.entries.values())
        delivery.confirmed, self.confirmed = delivery.confirmed + confirmed, self.confirmed + confirmed
        self._partials.note(self.name, due.origin, receipt, now)
        if any(not flush.incidental for flush in done):  # A driver may confirm the others without asking the cache.
            self.check.stop()
        if done:
            delivery.retries = self._probes = 0
            self._recovered.set()
            self._recovered = trio.Event()
        if receipt.failure:
            delivery.failures, delivery.failed_at, self.failures = delivery.failures + 1, now, self.failures + 1
        delivery.failure = receipt.failure

    async def _settle_paced(self, results: Results) -> None:
        """An empty receipt says that the entries no longer matter."""
        now, updates = self._store.now(), list[tuple[bytes, list[Move], bool]]()
        for due, receipt in results:
            if delivery := self.deliveries.get(due.origin):
                self._count(due, delivery, receipt)
            if not receipt.failure:
                dropped: list[Move] = [(stored, None) for stored in due.entries]
                moves = due.moves(receipt, now) if receipt.done else dropped
                updates.append((due.origin, moves, bool(receipt.done)))
        await self._settle(updates)

    async def _settle(self, updates: list[tuple[bytes, list[Move], bool]]) -> None:
        """Store each zone's moves. A removed zone's outbox goes with its last entry."""
        if not updates:
            return
        unsaved = self._partials.take_unsaved(self._store.now())

        def is_removed(origin: bytes) -> bool:
            return origin in self.deliveries and not self.deliveries[origin].zone.caches

        def job(txn: Txn) -> list[bool]:
            self._partials.save(txn, unsaved)
            emptied = []
            for origin, moves, confirmed in updates:
                (outbox := Outbox(txn, self.name, origin)).settle(moves, confirmed=confirmed)
                emptied.append(not ((summary := outbox.summary()) and summary.size))
                if emptied[-1] and is_removed(origin):
                    outbox.discard()
            return emptied

        for (origin, _, _), is_empty in zip(updates, await self._store.write(job), strict=True):
            if delivery := self.deliveries.get(origin):
                delivery.has_entries, delivery.is_first_version = not is_empty, False
                if is_empty and is_removed(origin) and not delivery.pause.cancel_called:
                    self.drop(origin)
            self._settled(self.name, origin)


def _stale_sources(entries: list[OutboxEntry], zone: ZoneFanout, behind: CachesBehind) -> tuple[str, ...]:
    """The servers and caches that had not caught up when the cache was flushed all the same."""
    flushed = [entry for entry in entries if entry.confirmed]
    servers = [
        name for serial in {one.serial for one in flushed if one.laggards} for name in zone.watch.laggards(serial)
    ]
    caches = [name for entry in flushed for name in behind.unconfirmed(entry._replace(stale_at=entry.queued))]
    return tuple(dict.fromkeys(servers + caches))


def _obeyed(txn: Txn, origin: bytes) -> Obeyed | None:
    known = WORDS.get(txn, origin)
    header = txn.header(origin) if known and not known.is_overruled else None
    return Obeyed(known.word, header.content_digest) if known and header and not known.is_overruled else None
