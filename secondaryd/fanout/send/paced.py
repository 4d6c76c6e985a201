"""Flushes of zones that came, went or returned. A cold start brings thousands, so they are merged and paced."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from itertools import islice

import trio

from secondaryd import log
from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, KnownZones, Receipt
from secondaryd.fanout.plan.flush import FlushCause, least, whole_zone
from secondaryd.fanout.send.delivery import ERROR_PAUSE, DueEntries, back_off
from secondaryd.fanout.send.pacing import BATCH_ZONES, Arrivals, Pacing
from secondaryd.runtime.pace import Pace
from secondaryd.store.errors import StoreError
from secondaryd.wire.name import ancestors

MERGE_AT = 100  # With this many zones waiting below a name that may be flushed, that name is flushed instead.
MERGE_PAUSE = 5.0
BUSY_TURN = 0.005  # If one turn of our own event loop takes this long, a slow batch says nothing of the cache.
SETTLE_ZONES = 200  # In one commit.
Results = list[tuple[DueEntries, Receipt]]


class PacedQueue:
    """One cache's waiting zones. `read` gives a zone's due entries when its turn comes, if it still has any.

    They stay in the outbox until `settle` has been given their receipts. Zones that have failed wait apart, so that
    one which the cache refuses delays no other.
    """

    def __init__(
        self,
        cache: CacheSettings,
        driver: Driver,
        zones: KnownZones,
        now: Callable[[], float],
        read: Callable[[bytes, trio.Nursery], DueEntries | None],
        settle: Callable[[Results], Awaitable[None]],
    ) -> None:
        self._cache, self._driver, self._pacing = cache, driver, Pacing(cache, walks=driver.walks)
        self._zones, self._now, self._read, self._settle = zones, now, read, settle
        self._untried: OrderedDict[bytes, None] = OrderedDict()
        self._failed: OrderedDict[bytes, float] = OrderedDict()  # With the time at which each stops mattering.
        self._sending: dict[bytes, float] = {}
        self._below: dict[bytes, set[bytes]] = {}  # The untried zones below each name.
        self._retry_at, self._retries, self._retry_size = 0.0, 0, 1
        self._outage, self._arrivals = False, Arrivals(now())
        self._running, self._idle = False, trio.CancelScope()

    def reconfigure(self, cache: CacheSettings, driver: Driver) -> None:
        self._cache, self._driver, self._pacing = cache, driver, Pacing(cache, walks=driver.walks)
        self._list_failed()
        self._idle.cancel()

    def add(self, origin: bytes, nursery: trio.Nursery) -> None:
        if origin in self._untried:
            return
        self.discard(origin)
        self._list(origin)
        self._arrivals.note(self._now(), is_first=len(self._untried) == 1)
        self._idle.cancel()
        if not self._running:
            self._running = True
            nursery.start_soon(self._run, nursery)

    def discard(self, origin: bytes) -> None:
        self._failed.pop(origin, None)
        self._sending.pop(origin, None)
        if origin in self._untried:
            del self._untried[origin]
            for name in ancestors(origin)[1:]:
                self._below[name].remove(origin)
                if not self._below[name]:
                    del self._below[name]

    def _list(self, origin: bytes) -> None:
        self._untried[origin] = None
        for name in ancestors(origin)[1:]:
            self._below.setdefault(name, set()).add(origin)

    def _list_failed(self) -> None:
        while self._failed:
            self._list(self._failed.popitem(last=False)[0])

    async def _run(self, nursery: trio.Nursery) -> None:
        while self._untried or self._failed:
            if not self._untried and self._now() < self._retry_at:
                with trio.CancelScope() as self._idle:
                    await trio.sleep(self._retry_at - self._now() + 0.001)
                continue
            try:
                await trio.sleep(self._arrivals.hold(self._now()) or await self._round(nursery))
            except StoreError as error:
                log.error("cannot update the outbox", cache=self._cache.name, error=error)
                await trio.sleep(ERROR_PAUSE)
            except Exception:
                log.bug("fan-out", cache=self._cache.name)
                await trio.sleep(ERROR_PAUSE)
        self._running = False

    async def _round(self, nursery: trio.Nursery) -> float:
        """Send one batch, and return how long to rest."""
        merged_name, origins = self._take()
        self._sending = dict.fromkeys(origins, 0.0)
        try:
            zones = await self._read_all(origins, nursery)
            results, rest = await self._send_timed(merged_name, zones) if zones else ([], 0.0)
            self._plan_retry(results)
            pace = Pace()
            for start in range(0, len(results), SETTLE_ZONES):
                await self._settle(
                    some := [_dropped_if_stopped(*result) for result in results[start : start + SETTLE_ZONES]]
                )
                for due, receipt in some:
                    if not receipt.failure:
                        self._sending.pop(due.origin, None)
                await pace.rest()
        finally:
            self._failed.update(self._sending)
            self._sending = {}
        return max(rest, MERGE_PAUSE if merged_name and zones else len(zones) / self._cache.zone_rate)

    def _take(self) -> tuple[bytes | None, list[bytes]]:
        """The next zones, and the name to flush in their place if there is one."""
        most = self._pacing.batch_size(in_outage=self._outage)
        if name := self._name_to_merge_under():
            taken = list(self._below[name])
        elif self._untried:
            taken = list(islice(self._untried, most))
        else:
            waiting = list(islice(self._failed, SETTLE_ZONES))
            ended = [origin for origin in waiting if self._failed[origin] <= self._now()]
            taken = ended or waiting[: min(most, self._retry_size)]
        for origin in taken:
            self.discard(origin)
        return name, taken

    def _name_to_merge_under(self) -> bytes | None:
        """Other people's answers are given up only by a setting. Under `merge_after`, that is once all have come."""
        crowded = [name for name, origins in self._below.items() if len(origins) >= MERGE_AT]
        if allowed := [name for name in crowded if name in self._cache.merge_under or self._zones.holder(name) == name]:
            return max(allowed, key=len)
        have_come = self._arrivals.have_ended(self._now(), self._cache.merge_after)
        if not (crowded and have_come and self._pacing.is_too_slow_for(len(self._untried))):
            return None
        name = max(crowded, key=len)
        log.warning(
            "too many zones to flush one by one",
            cache=self._cache.name,
            name=name,
            zones=len(self._below[name]),
        )
        return name

    async def _read_all(self, origins: list[bytes], nursery: trio.Nursery) -> list[DueEntries]:
        zones, pace = [], Pace()
        for origin in origins:
            if origin in self._sending and (due := self._read(origin, nursery)):
                self._sending[origin] = due.expires_at
                zones.append(due)
            else:
                self._sending.pop(origin, None)
            await pace.rest()
        return zones

    async def _send_timed(self, merged_name: bytes | None, zones: list[DueEntries]) -> tuple[Results, float]:
        """The receipts, and the rest that the cache has earned."""
        started = self._now()
        round_trips = self._driver.round_trips
        mark = round_trips.mark()
        results = await self._send(merged_name, zones)
        spent = self._now() - started
        await trio.lowlevel.checkpoint()
        was_busy = self._now() - started - spent > BUSY_TURN
        if not any(receipt.done for _, receipt in results):
            return results, 0.0
        names = 1 if merged_name else len(zones)
        return results, self._pacing.rest_after(names, spent, was_busy=was_busy, travel=round_trips.travel_since(mark))

    async def _send(self, merged_name: bytes | None, zones: list[DueEntries]) -> Results:
        if merged_name or (self._driver.merges_zones and len(zones) > 1):
            names = [merged_name] if merged_name else [due.origin for due in zones]
            cause = min(flush.cause for due in zones for flush in due.batch.flushes)
            flushes = least(whole_zone(name, 0)._replace(cause=cause) for name in names)
            receipt = await self._driver.send(FlushBatch(None, flushes))
            return [(due, _share_of(receipt, due)) for due in zones]
        results: Results = []
        for due in zones:
            failure = results[-1][1].failure if results else None
            hopeless = failure and failure.fault is not CacheFault.REFUSED
            results.append((due, Receipt(failure=failure) if hopeless else await self._driver.send(due.batch)))
        return results

    def _plan_retry(self, results: Results) -> None:
        """After a failure zones are tried one at a time, and then in ever larger batches while that works.

        But those that met an outage of a cache that walks count as untried afterwards, so that they can merge. Any
        other cache may keep silent about just one zone, which would then spoil batch after batch.
        """
        if failure := next((receipt.failure for _, receipt in results if receipt.failure), None):
            report = log.debug if self._retries else log.warning
            report("cache not flushed", cache=self._cache.name, zones=len(results), error=failure)
            self._retry_at = self._now() + back_off(failure.fault, self._retries)
            self._retries, self._retry_size = self._retries + 1, 1
            self._outage = self._driver.walks and failure.fault is not CacheFault.REFUSED
        elif results:
            if self._outage:
                self._list_failed()
            self._outage = False
            self._retry_at, self._retries, self._retry_size = 0.0, 0, min(2 * self._retry_size, BATCH_ZONES)


def _share_of(receipt: Receipt, due: DueEntries) -> Receipt:
    """What the receipt for several zones means for one of them."""
    if receipt.failure:
        return Receipt(failure=receipt.failure)
    return Receipt(due.batch.flushes, None, due.batch.flushes if receipt.partial else (), receipt.reason)


def _dropped_if_stopped(due: DueEntries, receipt: Receipt) -> tuple[DueEntries, Receipt]:
    """A cache that starts after a zone's first version cannot hold an older one, so it need not be told."""
    stopped = receipt.failure and receipt.failure.fault is CacheFault.STOPPED
    if stopped and all(flush.cause == FlushCause.FIRST_VERSION for flush in due.batch.flushes):
        return due, Receipt()
    return due, receipt
