"""Long work in slices, so that one huge zone delays no other."""

import heapq
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import Any, Generic, TypeVar

import outcome
import trio

SLICE = 0.004
# A small refresh needs a dozen turns of the loop. It gets several for each slice of long work.
TURNS_BETWEEN_SLICES = 6
LONGEST_PAUSE = 4  # Slices
_CHUNK = 500

T = TypeVar("T")
Item = TypeVar("Item")


class _SharedPause:
    """One pause for all long work, however many tasks it has. A slice always runs between two pauses."""

    def __init__(self, is_needed: Callable[[], bool]) -> None:
        self._is_needed = is_needed
        self._pausing = trio.Lock()
        self._next_pause = 0.0

    async def wait(self) -> None:
        async with self._pausing:
            if trio.current_time() >= self._next_pause:
                for _ in range(LONGEST_PAUSE):
                    if not self._is_needed():
                        break
                    await trio.sleep(SLICE)
                self._next_pause = trio.current_time() + SLICE


_shared_pause = trio.lowlevel.RunVar[_SharedPause | None]("shared_pause", None)


def pause_while(is_needed: Callable[[], bool]) -> None:
    """From now on, long work on this loop leaves most of its processor to others whenever they need it."""
    _shared_pause.set(_SharedPause(is_needed))


class Pace:
    """Call `rest` often; it gives way only once a slice is used up. The first call starts the first slice."""

    def __init__(self) -> None:
        self._until = 0.0

    async def rest(self) -> None:
        if time.perf_counter() >= self._until:
            if self._until:
                await _give_way()
            self._until = time.perf_counter() + SLICE


async def _give_way() -> None:
    for _ in range(TURNS_BETWEEN_SLICES):
        await trio.lowlevel.checkpoint()
    if pause := _shared_pause.get():
        await pause.wait()


def chunks(items: list[Item], size: int = _CHUNK) -> Iterator[list[Item]]:
    """For work that is so quick for each item that a `rest` after each would cost more than the work."""
    return (items[start : start + size] for start in range(0, len(items), size))


async def sorted_in_slices(
    items: list[Item], key: Callable[[Item], Any], start: int = 0, stop: int | None = None, *, reverse: bool = False
) -> list[Item]:
    """`sorted(items, key=key, reverse=reverse)[start:stop]`, giving way meanwhile."""
    runs, merged, pace = [], list[Item](), Pace()
    for chunk in chunks(items, 4 * _CHUNK):
        runs.append(sorted(chunk, key=key, reverse=reverse)[:stop])
        await pace.rest()
    in_order = islice(heapq.merge(*runs, key=key, reverse=reverse), stop)
    while chunk := list(islice(in_order, _CHUNK)):
        merged += chunk
        await pace.rest()
    return merged[start:]


async def in_slices(work: Callable[[Callable[[], Iterator[Item]]], T], items: Callable[[], Iterable[Item]]) -> T:
    """Run `work(items)`, a plain function that pulls from iterators, giving way between items."""
    return await _SlicedThread(work, items).run()


class _Stopped(BaseException):
    """Unwinds the work of a cancelled task."""


class _SlicedThread(Generic[T, Item]):
    """The work has a thread, but takes turns with the loop.

    If both ran at once, each LMDB call on the loop would give up the GIL and wait milliseconds to get it back.
    """

    def __init__(self, work: Callable[[Callable[[], Iterator[Item]]], T], items: Callable[[], Iterable[Item]]) -> None:
        self._work, self._items = work, items
        self._go, self._parked = threading.Semaphore(0), threading.Semaphore(0)
        self._result: outcome.Maybe[T] | None = None
        self._stopping = False
        self._begun: list[Generator[Item, None, None]] = []

    async def run(self) -> T:
        threading.Thread(target=self._thread, daemon=True).start()
        pace = Pace()
        try:
            while True:
                parked = self._parked.acquire(timeout=4 * SLICE)
                if self._result is not None:
                    return self._result.unwrap()
                await pace.rest()
                if parked:
                    self._go.release()
        finally:
            self._stopping = True
            self._go.release()

    def _thread(self) -> None:
        """An error's traceback would keep an unfinished iterator alive, and with it a view that pins the store."""
        result = outcome.capture(self._work, self._begin)
        for items in self._begun:
            items.close()
        self._result = result
        self._parked.release()

    def _begin(self) -> Iterator[Item]:
        self._begun.append(items := self._paced())
        return items

    def _paced(self) -> Generator[Item, None, None]:
        until = time.perf_counter() + SLICE
        for item in self._items():
            yield item
            if time.perf_counter() >= until:
                self._parked.release()
                self._go.acquire()
                until = time.perf_counter() + SLICE
            if self._stopping:
                raise _Stopped
