"""Counts of the responses to queries, by response code and by how long they took."""

from array import array
from collections.abc import Callable

from secondaryd.wire.text import rcode_to_text

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)  # Seconds
_ALWAYS_SHOWN = (0, 2, 3, 5)


class Meter:
    def __init__(self, now: Callable[[], float]) -> None:
        self.seconds = 0.0
        self._now = now
        self._by_rcode = array("q", bytes(8 * 16))
        self._by_time = array("q", bytes(8 * (len(BOUNDS) + 1)))

    def count_at_once(self, rcode: int) -> None:
        """A response that waited for nothing counts as having taken no time."""
        self._by_rcode[rcode] += 1
        self._by_time[0] += 1

    def count_since(self, response: bytes, since: float) -> None:
        took = self._now() - since
        bucket = 0
        for bound in BOUNDS:
            if took <= bound:
                break
            bucket += 1
        self._by_rcode[response[3] & 15] += 1
        self._by_time[bucket] += 1
        self.seconds += took

    def rcodes(self) -> dict[str, int]:
        counts = self._by_rcode
        return {rcode_to_text(rcode): counts[rcode] for rcode in range(16) if counts[rcode] or rcode in _ALWAYS_SHOWN}

    def latency(self) -> dict[str, int]:
        """For each bound, how many responses took no longer."""
        found = {}
        total = 0
        for bucket, bound in enumerate([*map(str, BOUNDS), "+Inf"]):
            total += self._by_time[bucket]
            found[bound] = total
        return found
