"""Turns a flood of small events into batches. Changes to many zones cost several times less that way."""

import math
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from secondaryd.runtime.pace import Pace, chunks
from secondaryd.runtime.schedule import Job, Lane, Scheduler

FLOOD = 16  # More different keys than this
WITHIN = 1.0  # in so many seconds are a flood.
QUIET = 0.15
LONGEST = 1.0

K = TypeVar("K", bound=Hashable)


class Gathering(Job, Generic[K]):
    """Passes each key to `release` at once, unless there is a flood.

    Then the keys wait until no new one has come for QUIET seconds, or the first has waited for LONGEST.
    A key that is added again while it waits is released only once. `then` is called after each lot of releases.
    """

    def __init__(
        self, scheduler: Scheduler, release: Callable[[K], None], then: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._release = release
        self._then = then
        self._lane = Lane(1)
        self._recent: set[K] = set()
        self._recent_since = -math.inf
        self._waiting: dict[K, None] = {}
        self._first_at = 0.0
        self._last_at = 0.0

    def __len__(self) -> int:
        return len(self._waiting)

    def lane(self) -> Lane:
        return self._lane

    def add(self, key: K) -> None:
        now = self._scheduler.now()
        if key in self._waiting:
            return
        if not (self._is_flood(key, now) or self._waiting):
            self._release(key)
            self._then()
            return
        if not self._waiting:
            self._first_at = now
            self._scheduler.soon(self)
        self._waiting[key] = None
        self._last_at = now

    def _is_flood(self, key: K, now: float) -> bool:
        if now > self._recent_since + WITHIN:
            self._recent.clear()
            self._recent_since = now
        if len(self._recent) <= FLOOD:
            self._recent.add(key)
        return len(self._recent) > FLOOD

    async def run(self) -> float | None:
        due = min(self._last_at + QUIET, self._first_at + LONGEST)
        if self._scheduler.now() < due:
            return due
        batch = self._waiting
        self._waiting = {}
        pace = Pace()
        for keys in chunks(list(batch)):
            for key in keys:
                self._release(key)
                await pace.rest()
            self._then()
        return None
