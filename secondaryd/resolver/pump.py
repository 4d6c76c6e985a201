"""The one place where the machine meets sockets, the clock and trio.

A turn of trio's loop costs more than a cache miss. So the busy sockets are in an epoll set of our own, and one task
serves them all. System calls are made in bursts, apart from the rest of the work. That keeps the processor's caches
warm, and wakes whoever gets our datagrams once for many.
"""

import select
from collections.abc import Awaitable, Callable
from time import monotonic

import trio

from secondaryd import log
from secondaryd.resolver.machine import Machine, Task, TaskStack

# While messages come quickly and no other task can run, we wait for the next one ourselves. Trio's own sockets and
# timers are then noticed this much later.
LINGER = 0.002
_BUSY_GAP = 0.0005
_BATCH = 64


class Channel:
    """Something with a descriptor to watch, or with output that goes out in bursts."""

    def __init__(self) -> None:
        self.is_due = False

    def on_ready(self, now: float) -> None:
        """Its descriptor is ready."""

    def flush(self) -> None:
        """Send what it has gathered."""


class _AwaitedJob(TaskStack):
    def __init__(self, task: Task) -> None:
        TaskStack.__init__(self, task)
        self.done = trio.Event()

    def finish(self) -> None:
        self.done.set()


class Pump:
    """Whoever starts or wakes a job from a task of their own calls `drain` afterwards.

    The pump's tasks belong to no caller, since many callers share one fetch or one connection. They last only while
    there is something to wait for, and `close` ends them.
    """

    def __init__(self, now: Callable[[], float]) -> None:
        self.machine = Machine()
        self._now = now
        self._poller = select.epoll()
        self._watched: dict[int, Channel] = {}
        self._due: list[Channel] = []
        self._scopes: set[trio.CancelScope] = set()
        self._sleep = trio.CancelScope()
        self._is_running = False
        self._is_draining = False
        self._must_yield = False

    async def complete(self, task: Task) -> None:
        """Return when a task has ended. If the caller is cancelled, the task is called off."""
        job = _AwaitedJob(task)
        self.machine.start(job)
        self.drain()
        try:
            if job.top is not None:
                await job.done.wait()
        finally:
            if job.top is not None:
                self.machine.cancel(job)
                self.drain()

    def watch(self, fd: int, channel: Channel, events: int = select.EPOLLIN) -> None:
        """Begin to watch a descriptor, or change what for. Raises OSError."""
        if fd in self._watched:
            self._poller.modify(fd, events)
        else:
            self._poller.register(fd, events)
        self._watched[fd] = channel

    def unwatch(self, fd: int, is_closing: bool = False) -> None:
        """Closing a socket that has no other descriptor takes it out of the set, which saves a system call."""
        if self._watched.pop(fd, None) is not None and not is_closing:
            self._poller.unregister(fd)

    def flush_soon(self, channel: Channel) -> None:
        if not channel.is_due:
            channel.is_due = True
            self._due.append(channel)

    def spawn(self, work: Callable[[], Awaitable[None]]) -> trio.CancelScope:
        """Run work that needs trio in a task, which the scope ends."""
        scope = trio.CancelScope()
        self._scopes.add(scope)
        trio.lowlevel.spawn_system_task(self._guard, work, scope)
        self.yield_soon()
        return scope

    def yield_soon(self) -> None:
        """Another task has been given work, so do not linger."""
        self._must_yield = True

    def drain(self) -> None:
        """Advance the jobs that can go on, send what they give, and see to it that the next event is noticed."""
        if self._is_draining or self.machine.is_advancing:
            return
        self._work()
        if self._is_running:
            self._sleep.deadline = self.machine.next_deadline() if self._has_work() else 0
        elif self._has_work():
            self._is_running = True
            self.spawn(self._run)

    def close(self) -> None:
        """Call off all work."""
        self.machine.cancel_all()
        for scope in self._scopes:
            scope.cancel()

    async def _guard(self, work: Callable[[], Awaitable[None]], scope: trio.CancelScope) -> None:
        try:
            with scope:
                await work()
        except Exception:
            log.bug("resolver")
        finally:
            self._scopes.discard(scope)

    def _has_work(self) -> bool:
        return self.machine.resting > 0 or len(self._watched) > 0

    async def _run(self) -> None:
        try:
            while self._has_work():
                slept_at = monotonic()
                with trio.move_on_at(self.machine.next_deadline()) as self._sleep:
                    await trio.lowlevel.wait_readable(self._poller)
                is_busy = monotonic() - slept_at < _BUSY_GAP
                if self._serve(0) and is_busy:
                    await self._linger()
        finally:
            self._is_running = False

    async def _linger(self) -> None:
        while True:
            await trio.lowlevel.checkpoint()
            if not self._serve(0 if trio.lowlevel.current_statistics().tasks_runnable else LINGER):
                return

    def _serve(self, linger: float) -> bool:
        """Serve what is ready, and what comes in `linger` seconds. Say whether anything came."""
        came = False
        until = monotonic() + linger
        self._must_yield = False
        while True:
            try:
                came |= self._turn(0.001 if linger else 0)
            except Exception:
                log.bug("resolver")
            if self._must_yield or monotonic() >= until:
                return came

    def _turn(self, timeout: float) -> bool:
        events = self._poller.poll(timeout, _BATCH)
        now = self._now()
        for event in events:
            channel = self._watched.get(event[0])
            if channel is not None:
                channel.on_ready(now)
        self.machine.time_out(now)
        self._work()
        return len(events) > 0

    def _work(self) -> None:
        self._is_draining = True
        try:
            while self.machine.advance_ready() or self._due:
                while self._due:
                    channel = self._due.pop()
                    channel.is_due = False
                    channel.flush()
        finally:
            self._is_draining = False
