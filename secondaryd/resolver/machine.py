"""The machine that works on questions. It does no I/O, and has no clock of its own.

A question is a `TaskStack`: a stack of tasks, each a small state machine. The task on top is advanced until it names
another task whose outcome it needs, which then goes on top. A `Wait` is the only task that needs the outside world.
Its job rests until the wait is woken or its deadline passes.

    Resolution    follows aliases                  engine/resolution.py
      Procedure   follows a chain of trust         engine/validator.py
      Fetch       shares one fetch among many      upstream/fetcher.py
        Iteration goes down through referrals      upstream/iteration.py
          Inquiry tries the servers of one zone    upstream/inquiry.py
            Ask   asks one server                  upstream/client.py
              UpstreamExchange is one query and its reply

No task is a coroutine, so none can await anything. `pump.py` drives the machine, and owns its sockets and its timer.
"""

import heapq
import math
from collections import deque
from collections.abc import Generator
from typing import TypeVar

from secondaryd import log
from secondaryd.resolver.budget import Failure, OutOfTime
from secondaryd.resolver.cache.entry import Entry
from secondaryd.wire.ede import EDE_OTHER

T = TypeVar("T")
_SPARE_TIMERS = 64


class Task:
    """A piece of work for one question. Once it has ended, its caller reads its fields or its `failure`."""

    def __init__(self) -> None:
        self.caller: Task | None = None
        self.failure: Failure | None = None

    def advance(self) -> "Task | None":
        """The task that must end before this one can go on, or None if this one has ended. Raises Failure."""
        raise NotImplementedError

    def close(self) -> None:
        """Give back what it holds. This is called once, whether it ended or was called off."""


# Work that reads best from top to bottom. It yields each task whose outcome it needs.
Steps = Generator[Task, None, T]


class Search(Task):
    """A task whose outcome is an entry."""

    def __init__(self) -> None:
        Task.__init__(self)
        self.entry: Entry | None = None

    def outcome(self) -> Entry:
        """Raises Failure."""
        if self.failure is not None:
            raise self.failure
        assert self.entry is not None
        return self.entry


class Procedure(Search):
    """Steps, as a task."""

    def __init__(self, steps: Steps[Entry]) -> None:
        Search.__init__(self)
        self._steps = steps

    def advance(self) -> Task | None:
        try:
            return next(self._steps)
        except StopIteration as end:
            self.entry = end.value
            return None


class Wait(Task):
    """It ends when `Machine.wake` is called for it, or else at `deadline`. It has a `job` while that is resting."""

    def __init__(self, deadline: float) -> None:
        Task.__init__(self)
        self.deadline = deadline
        self.job: TaskStack | None = None

    def advance(self) -> Task | None:
        return None

    def time_out(self) -> None:
        self.failure = OutOfTime()


class Pause(Task):
    """It ends once each of the other jobs that can go on has had its turn."""

    def advance(self) -> Task | None:
        return None


class TaskStack:
    """A task, and the stack of those that it needs. `top` is None once it is over."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.top: Task | None = task

    def finish(self) -> None:
        """Called when the task has ended, unless the job was called off."""


class Machine:
    """Waking a job only queues it, so no task is ever advanced from within another."""

    def __init__(self) -> None:
        self.resting = 0
        self.is_advancing = False
        self._ready: deque[TaskStack] = deque()
        self._timers: list[tuple[float, int, Wait]] = []  # A heap. It also has waits that are over.
        self._waits_begun = 0

    def start(self, job: TaskStack) -> None:
        if self.is_advancing:
            self._ready.append(job)
        else:
            self._advance(job)

    def wake(self, wait: Wait) -> None:
        """Nothing happens if the wait is over."""
        if wait.job is not None:
            self._ready.append(wait.job)
            wait.job = None
            self.resting -= 1

    def cancel(self, job: TaskStack) -> None:
        task = job.top
        job.top = None
        if isinstance(task, Wait):
            self.wake(task)
        while task is not None:
            task.close()
            task = task.caller

    def cancel_all(self) -> None:
        for job in [*self._ready, *[timer[2].job for timer in self._timers]]:
            if job is not None:
                self.cancel(job)
        self._ready.clear()
        self._timers.clear()

    def advance_ready(self) -> bool:
        """Advance every job that can go on, and say whether there was any."""
        if not self._ready:
            return False
        while self._ready:
            self._advance(self._ready.popleft())
        return True

    def next_deadline(self) -> float:
        while self._timers:
            wait = self._timers[0][2]
            if wait.job is not None:
                return wait.deadline
            heapq.heappop(self._timers)
        return math.inf

    def time_out(self, now: float) -> None:
        """Wake the waits whose deadline has come."""
        while self.next_deadline() <= now:
            wait = self._timers[0][2]
            wait.time_out()
            self.wake(wait)

    def _advance(self, job: TaskStack) -> None:
        """A fault of ours ends only the one job."""
        if job.top is None:
            return
        self.is_advancing = True
        try:
            self._run(job)
        except Exception:
            log.bug("resolving")
            self.cancel(job)
            job.task.failure = Failure(EDE_OTHER, "internal error")
        finally:
            self.is_advancing = False
        if job.top is None:
            job.finish()

    def _run(self, job: TaskStack) -> None:
        task = job.top
        while task is not None:
            try:
                needed = task.advance()
            except Failure as failure:
                task.failure = failure.with_traceback(None)
                needed = None
            if needed is None:
                job.top = task.caller
                task.caller = None
                task.close()
            else:
                needed.caller = task
                job.top = needed
                if isinstance(needed, Wait):
                    self._rest(job, needed)
                    return
                if isinstance(needed, Pause):
                    self._ready.append(job)
                    return
            task = job.top

    def _rest(self, job: TaskStack, wait: Wait) -> None:
        if len(self._timers) > 2 * self.resting + _SPARE_TIMERS:
            self._drop_ended_timers()
        wait.job = job
        self.resting += 1
        self._waits_begun += 1
        heapq.heappush(self._timers, (wait.deadline, self._waits_begun, wait))

    def _drop_ended_timers(self) -> None:
        timers = []
        for timer in self._timers:
            wait = timer[2]
            if wait.job is not None:
                timers.append(timer)
        heapq.heapify(timers)
        self._timers = timers
