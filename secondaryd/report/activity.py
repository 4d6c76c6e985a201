"""The last hour's activity, a minute at a time, for the status page's charts."""

from collections import Counter, deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Literal, NoReturn

import trio

MINUTE, MINUTES = 60.0, 60
SAMPLES_A_MINUTE = 6

Chart = Literal["queries", "responses", "transfers"]
Counts = Counter[tuple[Chart, str]]


@dataclass
class Minute:
    """`lag` is the greatest age that an unconfirmed flush had at any of the minute's samples."""

    counts: Counts = field(default_factory=Counter)
    lag: float = 0.0


class ActivityHistory:
    """`read_counts` gives totals that run from the daemon's start."""

    def __init__(self, read_counts: Callable[[], Counts], read_lag: Callable[[], Awaitable[float]]) -> None:
        self._read_counts, self._read_lag = read_counts, read_lag
        self._minutes: deque[Minute] = deque(maxlen=MINUTES)
        self._totals: Counts = Counter()
        self._minute_began = 0.0

    async def run(self) -> NoReturn:
        """Each run begins a new history."""
        self._minutes = deque([Minute()], maxlen=MINUTES)
        self._totals, self._minute_began = self._read_counts(), trio.current_time()
        interval = MINUTE / SAMPLES_A_MINUTE
        while True:
            samples = (trio.current_time() - self._minute_began + 1e-6) // interval
            await trio.sleep_until(self._minute_began + (samples + 1) * interval)
            self._count()
            lag = await self._read_lag()
            self._minutes[-1].lag = max(self._minutes[-1].lag, lag)

    def last_hour(self) -> list[Minute]:
        """The oldest first. The last is not over yet."""
        if self._minutes:
            self._count()
        return list(self._minutes)

    def _count(self) -> None:
        """A sample falls on the end of each minute, so what is new belongs to the minute of the sample before."""
        before, self._totals = self._totals, self._read_counts()
        self._minutes[-1].counts += self._totals - before
        passed = int((trio.current_time() - self._minute_began + 1e-6) // MINUTE)
        self._minutes.extend(Minute() for _ in range(min(passed, MINUTES)))
        self._minute_began += passed * MINUTE
