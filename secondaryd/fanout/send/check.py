"""Trying a cache at a start or a reload, so that a wrong socket or key shows before a change needs it."""

from collections.abc import Callable

import trio

from secondaryd import log
from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, FlushFailure
from secondaryd.fanout.plan.flush import Flush

NO_ZONE = b"\7invalid\0"
_LABEL, _NULL = b"\x0b_flush-test", 10


def harmless_flush(origin: bytes) -> Flush:
    return Flush(_LABEL + origin if len(_LABEL + origin) <= 255 else origin, _NULL)


class CacheCheck:
    """It goes on trying until the cache takes a flush. `sample` gives one for a zone of the cache's, if it has any."""

    def __init__(self, name: str, sample: Callable[[], FlushBatch | None], now: Callable[[], float]) -> None:
        self._name, self._sample, self._now = name, sample, now
        self.failure: FlushFailure | None = None
        self.failed_at = self._grace_ends = 0.0
        self._scope = trio.CancelScope()

    def start(self, driver: Driver, nursery: trio.Nursery, grace: float) -> None:
        """For `grace` seconds, it is no fault of the cache's that it is not running."""
        self.stop()
        self._scope, self._grace_ends = trio.CancelScope(), self._now() + grace
        nursery.start_soon(self._run, driver, self._scope)

    def has_failed(self) -> bool:
        is_starting = self.failure and self.failure.fault is CacheFault.STOPPED and self._now() < self._grace_ends
        return self.failure is not None and not is_starting

    def stop(self) -> None:
        self._scope.cancel()
        self.failure = None

    async def _run(self, driver: Driver, scope: trio.CancelScope) -> None:
        started = self._now()
        with scope:
            try:
                while not await self._passes(driver):
                    waited = self._now() - started
                    answers = self.failure and self.failure.fault in (CacheFault.REFUSED, CacheFault.UNSUPPORTED)
                    await trio.sleep(min(max(waited, 1.0), 300.0) if answers else min(max(waited / 4, 0.1), 30.0))
            except Exception:
                log.bug("trying a cache", cache=self._name)

    async def _passes(self, driver: Driver) -> bool:
        if (batch := self._sample()) is None and driver.needs_zone:
            return False
        failure = await driver.check(batch or FlushBatch(NO_ZONE, [harmless_flush(NO_ZONE)]))
        if failure and str(failure) != str(self.failure):
            log.warning("cache cannot be flushed", cache=self._name, error=failure)
        elif self.failure and not failure:
            log.info("cache can be flushed again", cache=self._name)
        self.failure, self.failed_at = failure, self._now()
        return failure is None
