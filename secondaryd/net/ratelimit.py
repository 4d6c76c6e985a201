"""Token buckets, by any key."""

from collections import OrderedDict
from collections.abc import Hashable

MAX_BUCKETS = 10_000


class Buckets:
    """Each key may spend `burst` at once and `rate` a second. Past MAX_BUCKETS, the longest idle is forgotten."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate = rate
        self._burst = burst
        self._levels: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()

    def spend(self, key: Hashable, now: float, cost: float = 1) -> bool:
        """False, and nothing spent, if the key is over its limit."""
        level, then = self._levels.pop(key, (self._burst, now))
        level = min(self._burst, level + (now - then) * self._rate)
        allowed = level >= cost
        self._levels[key] = (level - cost if allowed else level), now
        if len(self._levels) > MAX_BUCKETS:
            self._levels.popitem(last=False)
        return allowed
