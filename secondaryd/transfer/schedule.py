"""Runs recurring jobs when they are due. A job that is waiting has no task, so it costs almost nothing."""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import trio
from sortedcontainers import SortedList

from secondaryd import log

AFTER_A_BUG = 30.0
LONGEST_SLEEP = 60.0  # The store's clock counts through a suspension, and trio's does not.
_ROUNDING = 1e-5


class Lane:
    """A queue of which only `width` jobs run at once. Jobs in other lanes never wait for it."""

    __slots__ = ("running", "waiting", "width")

    def __init__(self, width: int) -> None:
        self.width, self.running = width, 0
        self.waiting: OrderedDict[Job, None] = OrderedDict()


class Job:
    """At any time it is idle, set for a time, in a lane's queue, or running; never two of these."""

    __slots__ = ("again", "queue", "scope", "timer")

    def __init__(self) -> None:
        self.timer: tuple[float, int, Job] | None = None
        self.queue: Lane | None = None
        self.scope: trio.CancelScope | None = None
        self.again = False

    def lane(self) -> Lane:
        raise NotImplementedError

    async def run(self) -> float | None:
        """Returns when to run next, if ever."""
        raise NotImplementedError


class Scheduler:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._timers: SortedList[tuple[float, int, Job]] = SortedList()
        self._order = itertools.count()
        self._alarm = trio.CancelScope()
        self._nursery: trio.Nursery | None = None

    def soon(self, job: Job, *, urgent: bool = False) -> None:
        """Run it as soon as its lane allows; if it is running, once more after that."""
        if job.scope:
            job.again = True
        elif self._nursery is None:
            self._at(job, self._now())
        elif urgent or not job.queue:
            self._withdraw(job)
            lane = job.queue = job.lane()
            lane.waiting[job] = None
            lane.waiting.move_to_end(job, last=not urgent)
            self._staff(lane)

    def cancel(self, job: Job) -> None:
        self._withdraw(job)
        job.again = False
        if job.scope:
            job.scope.cancel()

    @contextmanager
    def place_in(self, lane: Lane) -> Iterator[None]:
        """Count a running job against a second lane, which must have room."""
        lane.running += 1
        try:
            yield
        finally:
            lane.running -= 1
            self._staff(lane)

    def _withdraw(self, job: Job) -> None:
        if job.timer:
            self._timers.remove(job.timer)
        if job.queue:
            del job.queue.waiting[job]
        job.timer = job.queue = None

    def _at(self, job: Job, when: float) -> None:
        self._withdraw(job)
        job.timer = when, next(self._order), job
        self._timers.add(job.timer)
        if self._timers[0] is job.timer:
            self._alarm.cancel()

    def _staff(self, lane: Lane) -> None:
        if self._nursery and lane.waiting and lane.running < lane.width:
            lane.running += 1
            self._nursery.start_soon(self._serve, lane)

    async def _serve(self, lane: Lane) -> None:
        try:
            while lane.waiting:
                job, _ = lane.waiting.popitem(last=False)
                await self._run_once(job)
                await trio.lowlevel.checkpoint_if_cancelled()
        finally:
            lane.running -= 1

    async def _run_once(self, job: Job) -> None:
        when, job.queue = None, None
        with trio.CancelScope() as job.scope:
            try:
                when = await job.run()
            except Exception:
                log.bug(type(job).__name__)
                when = self._now() + AFTER_A_BUG
        cancelled, job.scope = job.scope.cancel_called, None
        if job.again:
            job.again = False
            self.soon(job)
        elif when is not None and not cancelled:
            self._at(job, when)

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as self._nursery:
            while True:
                for _ in range(500):
                    if not self._timers or self._timers[0][0] > self._now():
                        break
                    self.soon(self._timers[0][2])
                with trio.CancelScope() as self._alarm:
                    wait = self._timers[0][0] - self._now() + _ROUNDING if self._timers else LONGEST_SLEEP
                    await trio.sleep(max(0, min(wait, LONGEST_SLEEP)))
