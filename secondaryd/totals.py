"""Counts that outlast what they count.

A Prometheus counter must never fall: after a fall, rate() takes all that remains for new. So a total is never a sum
over the zones, caches or processes that happen to exist now.
"""

from collections import Counter
from collections.abc import Mapping

MAX_SUBJECTS = 10_000


class Totals:
    """Named counts for each subject, such as a primary. Past MAX_SUBJECTS, the longest unused starts again from 0."""

    def __init__(self) -> None:
        self._counts: dict[str, Counter[str]] = {}

    def add(self, subject: str, name: str, amount: int = 1) -> None:
        counts = self._counts[subject] = self._counts.pop(subject) if subject in self._counts else Counter()
        counts[name] += amount
        if len(self._counts) > MAX_SUBJECTS:
            del self._counts[next(iter(self._counts))]

    def of(self, subject: str) -> Counter[str]:
        return self._counts.get(subject) or Counter()

    def subjects(self) -> list[str]:
        return list(self._counts)


class ProcessTotals:
    """The counts of a process and of all those that it replaced, as far as each had reported them."""

    def __init__(self) -> None:
        self._earlier: Counter[str] = Counter()
        self._latest: Mapping[str, int] = {}

    def with_report(self, counts: Mapping[str, int]) -> dict[str, int]:
        self._latest = counts
        return {name: self._earlier[name] + counts.get(name, 0) for name in (*counts, *self._earlier)}

    def process_ended(self) -> None:
        self._earlier.update(self._latest)
        self._latest = {}
