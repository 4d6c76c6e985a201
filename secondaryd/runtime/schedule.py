"""Rings alarms and runs recurring jobs when they are due. What is waiting has no task, so it costs almost nothing."""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NoReturn

import trio

from secondaryd import log
from secondaryd.runtime.background import Background
from secondaryd.runtime.pace import Pace

AFTER_A_BUG = 30.0
AFTER_STORE_ERROR = 10.0
LONGEST_SLEEP = 60.0  # The store's clock counts through a suspension, and trio's does not.
_ROUNDING = 1e-5


class Alarm:
    """Something that the scheduler calls at a time."""

    __slots__ = ("timer",)

    def __init__(self) -> None:
        self.timer: tuple[float, int, Alarm] | None = None

    def ring(self, scheduler: "Scheduler") -> None:
        raise NotImplementedError


class Lane:
    """A queue of which only `width` jobs run at once. Jobs in other lanes never wait for it."""

    __slots__ = ("__weakref__", "running", "waiting", "width")

    def __init__(self, width: int) -> None:
        self.width, self.running = width, 0
        self.waiting: OrderedDict[Job, None] = OrderedDict()


class Job(Alarm):
    """At any time it is idle, set for a time, in a lane's queue, or running; never two of these."""

    __slots__ = ("again", "queue", "scope")

    def __init__(self) -> None:
        super().__init__()
        self.queue: Lane | None = None
        self.scope: trio.CancelScope | None = None
        self.again = False

    def ring(self, scheduler: "Scheduler") -> None:
        scheduler.soon(self)

    def lane(self) -> Lane:
        raise NotImplementedError

    async def run(self) -> float | None:
        """Returns when to run next, if ever."""
        raise NotImplementedError


class Scheduler:
    """Times are those that `now` gives. Nothing happens until `run` is running."""

    def __init__(self, now: Callable[[], float]) -> None:
        self.now = now
        self._timers: list[tuple[float, int, Alarm]] = []  # A heap, in which cleared ones stay until they are half
        self._cleared = 0
        self._order = itertools.count()
        self._sleep = trio.CancelScope()
        self._sleep_until = -math.inf
        self._background = Background("transfer")
        self.spawn = self._background.spawn

    def set(self, alarm: Alarm, when: float) -> None:
        if alarm.timer:
            if alarm.timer[0] == when:
                return
            self.clear(alarm)
        if when < math.inf:
            alarm.timer = when, next(self._order), alarm
            heapq.heappush(self._timers, alarm.timer)
            if when < self._sleep_until:
                self._wake_at(when)

    def _wake_at(self, when: float) -> None:
        self._sleep_until = when
        wait = when - self.now()
        self._sleep.deadline = trio.current_time() + (wait + _ROUNDING if wait > 0 else 0)

    def clear(self, alarm: Alarm) -> None:
        if alarm.timer:
            alarm.timer = None
            self._cleared += 1
            if 2 * self._cleared > len(self._timers):
                self._timers[:] = [timer for timer in self._timers if timer[2].timer is timer]
                heapq.heapify(self._timers)
                self._cleared = 0

    def soon(self, job: Job, *, urgent: bool = False) -> None:
        """Run it as soon as its lane allows; if it is running, once more after that."""
        if job.scope:
            job.again = True
        elif urgent or not job.queue:
            self._withdraw(job)
            lane = job.queue = job.lane()
            lane.waiting[job] = None
            lane.waiting.move_to_end(job, last=not urgent)
            if lane.running < lane.width:
                lane.running += 1
                self.spawn(self._serve, lane)

    def cancel(self, job: Job) -> None:
        self._withdraw(job)
        job.again = False
        if job.scope:
            job.scope.cancel()

    def _withdraw(self, job: Job) -> None:
        self.clear(job)
        if job.queue:
            del job.queue.waiting[job]
            job.queue = None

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
                when = self.now() + AFTER_A_BUG
        cancelled, job.scope = job.scope.cancel_called, None
        if job.again:
            job.again = False
            self.soon(job)
        elif when is not None and not cancelled:
            self.set(job, when)

    async def run(self) -> None:
        await self._background.run(self._ring_alarms)

    async def _ring_alarms(self) -> NoReturn:
        timers = self._timers
        while True:
            now, pace = self.now(), Pace()
            while timers and (timers[0][0] <= now or timers[0][2].timer is not timers[0]):
                timer = heapq.heappop(timers)
                if (alarm := timer[2]).timer is not timer:
                    self._cleared -= 1
                    continue
                alarm.timer = None
                alarm.ring(self)
                await pace.rest()
            self._sleep = trio.CancelScope()
            self._wake_at(min(timers[0][0] if timers else math.inf, self.now() + LONGEST_SLEEP))
            try:
                with self._sleep:
                    await trio.sleep_forever()
            finally:
                self._sleep_until = -math.inf
