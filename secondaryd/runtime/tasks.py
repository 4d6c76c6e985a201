"""The main process's long-lived tasks, by name."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from secondaryd import log

PAUSE_AFTER_A_BUG = 1.0

TaskFunction = Callable[[], Awaitable[object]]


class _Task(NamedTuple):
    settings: object
    scope: trio.CancelScope
    ended: trio.Event


class Tasks:
    """A task that fails is reported and started again, so that a bug in one part does not stop the answers."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._running: dict[str, _Task] = {}

    def start(self, name: str, work: TaskFunction, settings: object = None) -> None:
        task = self._running[name] = _Task(settings, trio.CancelScope(), trio.Event())
        self._nursery.start_soon(self._run, name, work, task)

    def spawn(self, work: TaskFunction) -> None:
        """For work that ends by itself, and must outlast the task that asks for it."""
        self._nursery.start_soon(work)

    async def keep(self, name: str, settings: object, work: TaskFunction) -> None:
        """Start the task, restart it if its settings have changed, or stop it if they are empty."""
        if (task := self._running.get(name)) and task.settings != settings:
            await self.stop(name)
        if settings and name not in self._running:
            self.start(name, work, settings)

    async def stop(self, name: str) -> None:
        if task := self._running.pop(name, None):
            task.scope.cancel()
            await task.ended.wait()

    def cancel(self, *names: str) -> None:
        """Stop tasks without waiting for their ends."""
        for name in names:
            if task := self._running.pop(name, None):
                task.scope.cancel()

    async def _run(self, name: str, work: TaskFunction, task: _Task) -> None:
        try:
            with task.scope:
                while True:
                    try:
                        await work()
                    except* Exception:
                        log.bug(name)
                    await trio.sleep(PAUSE_AFTER_A_BUG)
        finally:
            task.ended.set()
