"""Short tasks that nobody waits for."""

from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import trio

from secondaryd import log

_Work = Callable[..., Awaitable[object]]


class Spawn(Protocol):
    def __call__(self, work: _Work, /, *arguments: Any) -> None: ...


class Background:
    """A home for tasks. Those that are spawned before `run` wait for it. A bug in one is logged under `name`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._nursery: trio.Nursery | None = None
        self._unstarted: list[tuple[_Work, tuple[Any, ...]]] | None = []

    def spawn(self, work: _Work, /, *arguments: Any) -> None:
        """Once `run` has ended, this does nothing."""
        if self._nursery:
            self._nursery.start_soon(self._guarded, work, arguments, name=self._name)
        elif self._unstarted is not None:
            self._unstarted.append((work, arguments))

    async def run(self, main: _Work = trio.sleep_forever) -> None:
        """Run the tasks beside `main`."""
        async with trio.open_nursery() as self._nursery:
            unstarted = self._unstarted or []
            self._unstarted = None
            for work, arguments in unstarted:
                self.spawn(work, *arguments)
            try:
                await main()
            finally:
                self._nursery = None

    async def _guarded(self, work: _Work, arguments: tuple[Any, ...]) -> None:
        try:
            await work(*arguments)
        except Exception:
            log.bug(self._name)
