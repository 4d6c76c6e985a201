"""Commits for the event loop. The jobs run on the loop, and all that waits for the disk runs on one thread."""

import signal
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import outcome
import trio

from secondaryd.store.committer import Committer
from secondaryd.store.lmdb.transaction import Txn

_FOR_THE_LOOP = signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGCHLD

_BRIEF = 0.002  # A transaction usually begins sooner than this, and than a turn of the loop.
_SMALL_WORK = 0.001  # Seconds of CPU time
_QUICK_SYNC = 0.008

T = TypeVar("T")


class _Call(Generic[T]):
    """A function for the thread to run. Whichever side comes second to `_meeting` knows that the other was there."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._token = trio.lowlevel.current_trio_token()
        self._task = trio.lowlevel.current_task()
        self._meeting = threading.Lock()
        self._running = threading.Lock()
        self._running.acquire()

    def run(self) -> None:
        self._result = outcome.capture(self._function)
        del self._function
        is_awaited = not self._meeting.acquire(blocking=False)
        self._running.release()
        if is_awaited:
            self._token.run_sync_soon(trio.lowlevel.reschedule, self._task)

    async def result(self, block_for: float) -> T:
        self._running.acquire(timeout=block_for)
        if self._meeting.acquire(blocking=False):
            await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
        try:
            return self._result.unwrap()
        finally:
            del self._result  # Or an error's traceback would lead back to it, and keep the job's data alive.


def _run_calls(calls: "SimpleQueue[_Call[Any] | None]") -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _FOR_THE_LOOP)
    while call := calls.get():
        call.run()
        del call


class CommitThread:
    """For one task at a time, and never cancelled. A store that is not durable has no disk to wait for, and no thread.

    It is always the same thread, because LMDB's lock belongs to the thread that began the transaction.
    """

    def __init__(self, committer: Committer) -> None:
        self._committer = committer
        self._database = committer.database
        self._calls: SimpleQueue[_Call[Any] | None] | None = None
        self._waiting_since: float | None = None
        self._last_sync = 0.0

    def waited(self) -> float:
        """For how many seconds the disk has been at the present step."""
        return 0.0 if self._waiting_since is None else time.monotonic() - self._waiting_since

    async def commit(self, job: Callable[[Txn], T]) -> T:
        """As `Committer.commit`. No other task sees the commit until the caller next yields."""
        if not self._database.is_durable:
            return self._committer.commit(job)
        while True:
            with self._committer.attempt(), self._database.showing_last_commit():
                writing = ExitStack()
                txn = await self.call(partial(writing.enter_context, self._database.writing()), _BRIEF)
                began = time.thread_time()
                try:
                    result = self._committer.fill(txn, job)
                except BaseException as error:
                    await self.call(partial(writing.__exit__, type(error), error, error.__traceback__))
                    raise
                await self._sync(writing.close, is_small=time.thread_time() - began < _SMALL_WORK)
                return result

    async def _sync(self, close: Callable[[], None], *, is_small: bool) -> None:
        """While the disk is quick, waiting for a small commit costs less than being woken after it."""
        began = time.monotonic()
        await self.call(close, _QUICK_SYNC if is_small and self._last_sync < _QUICK_SYNC else 0.0)
        self._last_sync = time.monotonic() - began

    async def call(self, function: Callable[[], T], block_for: float = 0.0) -> T:
        """Other tasks run meanwhile, once it has taken `block_for` seconds."""
        call = _Call(function)
        del function
        self._calls = self._calls or self._start()
        self._calls.put(call)
        self._waiting_since = time.monotonic()
        try:
            return await call.result(block_for)
        finally:
            self._waiting_since = None

    def _start(self) -> "SimpleQueue[_Call[Any] | None]":
        calls: SimpleQueue[_Call[Any] | None] = SimpleQueue()
        threading.Thread(target=_run_calls, args=(calls,), name="store", daemon=True).start()
        weakref.finalize(self, calls.put, None)
        return calls
