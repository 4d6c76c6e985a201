"""How many whole zones to flush at once, how long to rest afterwards, and when one by one is too slow. No I/O."""

from collections import deque

from secondaryd.config.caches import CacheSettings

BATCH_ZONES = 50
REST_FACTOR = 9  # The cache gets this many times as long to itself as it spent on a batch.
BATCH_TIME = 0.1  # A cache answers slowly or not at all while it walks, so a batch of walks is kept this short.
SAMPLES, KEPT_SAMPLES = 5, 100
FLOOD = 500  # Zones in a second.
LONGEST_HOLD = 60.0
QUIET = 5.0


class Arrivals:
    """When zones have joined the queue since it was last empty."""

    def __init__(self, now: float) -> None:
        self._first_at = self._last_at = self._second_began = self._flood_ends = now
        self._in_second = 0

    def note(self, now: float, *, is_first: bool) -> None:
        if is_first:
            self._first_at = now
        if now >= self._second_began + 1:
            self._second_began, self._in_second = now, 0
        self._last_at, self._in_second = now, self._in_second + 1
        if self._in_second > FLOOD:
            self._flood_ends = now + 1

    def hold(self, now: float) -> float:
        """How long to send nothing. In a flood the transfers need the processor, and the zones can merge at its end."""
        left = min(self._flood_ends, self._first_at + LONGEST_HOLD) - now
        return left + 0.001 if left > 0 else 0.0

    def have_ended(self, now: float, patience: float) -> bool:
        """Whether they have stopped, or gone on for so long that we wait for that no more."""
        return now >= min(self._last_at + QUIET, self._first_at + patience)


class Pacing:
    """`walks` says that each zone in a batch costs the cache a walk through all that it holds."""

    def __init__(self, cache: CacheSettings, *, walks: bool) -> None:
        self._cache, self._walks = cache, walks
        self._walk_times: deque[float] = deque(maxlen=KEPT_SAMPLES)
        self._travel = 0.0  # For each zone of the last batch

    def batch_size(self, *, in_outage: bool) -> int:
        """A cache that cannot be reached walks nothing, and is better not tried once for each zone."""
        most = min(BATCH_ZONES, self._cache.zone_rate)
        if in_outage or not self._walks:
            return most
        if not self._walk_times:
            return 1
        return max(1, min(most, int(BATCH_TIME / max(self._walk_time(), BATCH_TIME / most))))

    def rest_after(self, names: int, spent: float, *, was_busy: bool, travel: float = 0.0) -> float:
        """For a batch that the cache took. If we were busy ourselves, `spent` says little about the cache.

        The part of it that was `travel` cost the cache nothing.
        """
        spent = max(0.0, spent - travel)
        self._travel = travel / names
        if self._walks:
            self._walk_times.append(spent / names)
        return REST_FACTOR * (names * self._walk_time() if was_busy else spent)

    def is_too_slow_for(self, zones: int) -> bool:
        needed = zones * (self._walk_time() * (1 + REST_FACTOR) + self._travel)
        return len(self._walk_times) >= SAMPLES and 0 < self._cache.merge_after < needed

    def _walk_time(self) -> float:
        """The shortest of those kept, since a delay of ours or of the network can only add to it."""
        return min(self._walk_times, default=0.0)
