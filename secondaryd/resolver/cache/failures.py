"""Questions that failed a moment ago, and are not tried again yet (RFC 9520)."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from secondaryd.resolver.cache.markers import Markers
from secondaryd.wire.name import is_within

MAX_FAILURES = 10_000
FIRST_HOLD, LONGEST_HOLD = 1.0, 16.0


class _Failed(NamedTuple):
    error: tuple[int, str]
    epoch: int
    hold: float
    until: float


class Failures:
    """The hold doubles while a question keeps failing. No hold outlasts a marker, so markers can end them."""

    def __init__(self, now: Callable[[], float], markers: Markers) -> None:
        self._now, self._markers = now, markers
        self._failed: OrderedDict[tuple[bytes, int, bool], _Failed] = OrderedDict()

    def get(self, name: bytes, rtype: int, cd: bool) -> tuple[int, str] | None:
        failed = self._failed.get((name, rtype, cd)) if self._failed else None
        if failed is None or failed.until <= self._now() or self._markers.overtook(name, rtype, failed.epoch):
            return None
        return failed.error

    def add(self, name: bytes, rtype: int, cd: bool, error: tuple[int, str], began: int) -> None:
        if self.get(name, rtype, cd):
            return  # Those who waited for one fetch count as one failure.
        now, last = self._now(), self._failed.pop((name, rtype, cd), None)
        hold = min(2 * last.hold, LONGEST_HOLD) if last and now < last.until + LONGEST_HOLD else FIRST_HOLD
        self._failed[name, rtype, cd] = _Failed(error, began, hold, now + hold)
        if len(self._failed) > MAX_FAILURES:
            self._failed.popitem(last=False)

    def around(self, name: bytes, subtree: bool) -> list[tuple[bytes, int, float, str]]:
        """The name, type, end and cause of the failures at a name, and with `subtree` of those below it."""
        return [
            (owner, rtype, failed.until, failed.error[1])
            for (owner, rtype, cd), failed in self._failed.items()
            if (is_within(owner, name) if subtree else owner == name) and self.get(owner, rtype, cd)
        ]

    def clear(self) -> None:
        self._failed.clear()
