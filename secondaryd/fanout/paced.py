"""Flushes of zones that came, went or returned. A cold start brings thousands, so they are merged and paced."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from itertools import islice

import trio

from secondaryd import log
from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.delivery import ERROR_PAUSE, DueEntries, back_off
from secondaryd.fanout.drivers.base import Driver, Fault, FlushBatch, KnownZones, Receipt
from secondaryd.fanout.flush import Cause, least, whole_zone
from secondaryd.store.errors import StoreError
from secondaryd.wire.name import ancestors

BATCH_ZONES = 50
MERGE_AT = 100  # With this many zones waiting below a name that may be flushed, that name is flushed instead.
MERGE_PAUSE = 5.0
REST_FACTOR = 9  # The cache gets this many times as long to itself as it spent on a batch.
BUSY_TURN = 0.005  # If one turn of our own event loop takes this long, a slow batch says nothing of the cache.
SETTLE_ZONES = 500  # In one commit.
Results = list[tuple[DueEntries, Receipt]]


class PacedQueue:
    """One cache's waiting zones. They stay in the outbox until `settle` has been given their receipts.

    Zones that have failed wait apart, so that one which the cache refuses delays no other.
    """

    def __init__(
        self,
        cache: CacheSettings,
        driver: Driver,
        zones: KnownZones,
        now: Callable[[], float],
        settle: Callable[[Results], Awaitable[None]],
    ) -> None:
        self._cache, self._driver, self._zones, self._now, self._settle = cache, driver, zones, now, settle
        self._untried: OrderedDict[bytes, DueEntries] = OrderedDict()
        self._failed: OrderedDict[bytes, DueEntries] = OrderedDict()
        self._sending: set[bytes] = set()
        self._below: dict[bytes, set[bytes]] = {}  # The untried zones below each name under which they may merge.
        self._retry_at, self._retries, self._retry_size = 0.0, 0, 1
        self._running, self._idle = False, trio.CancelScope()

    def __contains__(self, origin: bytes) -> bool:
        return origin in self._untried or origin in self._failed or origin in self._sending

    def reconfigure(self, cache: CacheSettings, driver: Driver) -> None:
        self._cache, self._driver, self._below = cache, driver, {}
        self._untried.update(self._failed)
        self._failed.clear()
        for origin in self._untried:
            self._list_for_merging(origin)
        self._idle.cancel()

    def add(self, due: DueEntries, nursery: trio.Nursery) -> None:
        self.discard(due.origin)
        self._untried[due.origin] = due
        self._list_for_merging(due.origin)
        self._idle.cancel()
        if not self._running:
            self._running = True
            nursery.start_soon(self._run)

    def discard(self, origin: bytes) -> None:
        self._failed.pop(origin, None)
        self._sending.discard(origin)
        if self._untried.pop(origin, None):
            for name in ancestors(origin):
                self._below.get(name, set()).discard(origin)

    def _list_for_merging(self, origin: bytes) -> None:
        for name in ancestors(origin)[1:]:
            if name in self._cache.merge_under or self._zones.holder(name) == name:
                self._below.setdefault(name, set()).add(origin)

    async def _run(self) -> None:
        while self._untried or self._failed:
            if not self._untried and self._now() < self._retry_at:
                with trio.CancelScope() as self._idle:
                    await trio.sleep(self._retry_at - self._now() + 0.001)
                continue
            try:
                await trio.sleep(await self._round())
            except StoreError as error:
                log.error("cannot update the outbox", cache=self._cache.name, error=error)
                await trio.sleep(ERROR_PAUSE)
            except Exception:
                log.bug("fan-out", cache=self._cache.name)
                await trio.sleep(ERROR_PAUSE)
        self._running, self._below = False, {}

    async def _round(self) -> float:
        """Send one batch, and return how long to rest."""
        merged_name, taken = self._take()
        self._sending, unsettled = {due.origin for due in taken}, {due.origin: due for due in taken}
        try:
            started = self._now()
            live = [due for due in taken if started < due.expires_at]
            results = await self._send(merged_name, live) if live else []
            spent = self._now() - started
            await trio.lowlevel.checkpoint()
            is_busy = self._now() - started - spent > BUSY_TURN
            self._plan_retry(results)
            results += [(due, Receipt()) for due in taken if started >= due.expires_at]
            for start in range(0, len(results), SETTLE_ZONES):
                await self._settle(some := [_excused(*result) for result in results[start : start + SETTLE_ZONES]])
                for due, receipt in some:
                    if not receipt.failure:
                        del unsettled[due.origin]
                        self._sending.discard(due.origin)
        finally:
            self._failed.update((origin, due) for origin, due in unsettled.items() if origin in self._sending)
            self._sending = set()
        rest = REST_FACTOR * spent if not is_busy and any(receipt.done for _, receipt in results) else 0.0
        return max(rest, MERGE_PAUSE if merged_name else len(live) / self._cache.zone_rate)

    def _take(self) -> tuple[bytes | None, list[DueEntries]]:
        """The next zones, and the name to flush in their place if there is one."""
        most = min(BATCH_ZONES, self._cache.zone_rate)
        crowded = [name for name, origins in self._below.items() if len(origins) >= MERGE_AT]
        if name := max(crowded, key=len, default=None):
            taken = [self._untried[origin] for origin in self._below[name]]
        elif self._untried:
            taken = list(islice(self._untried.values(), most))
        else:
            waiting = list(islice(self._failed.values(), SETTLE_ZONES))
            taken = [due for due in waiting if due.expires_at <= self._now()] or waiting[: min(most, self._retry_size)]
        for due in taken:
            self.discard(due.origin)
        return name, taken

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
            hopeless = failure and failure.fault is not Fault.REFUSED
            results.append((due, Receipt(failure=failure) if hopeless else await self._driver.send(due.batch)))
        return results

    def _plan_retry(self, results: Results) -> None:
        """After a failure zones are tried one at a time, and then in ever larger batches while that works."""
        if failure := next((receipt.failure for _, receipt in results if receipt.failure), None):
            report = log.debug if self._retries else log.warning
            report("cache not flushed", cache=self._cache.name, zones=len(results), error=failure)
            self._retry_at = self._now() + back_off(failure.fault, self._retries)
            self._retries, self._retry_size = self._retries + 1, 1
        elif results:
            self._retry_at, self._retries, self._retry_size = 0.0, 0, min(2 * self._retry_size, BATCH_ZONES)


def _share_of(receipt: Receipt, due: DueEntries) -> Receipt:
    """What the receipt for several zones means for one of them."""
    if receipt.failure:
        return Receipt(failure=receipt.failure)
    return Receipt(due.batch.flushes, None, due.batch.flushes if receipt.partial else (), receipt.reason)


def _excused(due: DueEntries, receipt: Receipt) -> tuple[DueEntries, Receipt]:
    """A cache that starts after a zone's first version cannot hold an older one, so it need not be told."""
    stopped = receipt.failure and receipt.failure.fault is Fault.STOPPED
    if stopped and all(flush.cause == Cause.FIRST_VERSION for flush in due.batch.flushes):
        return due, Receipt()
    return due, receipt
