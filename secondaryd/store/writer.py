"""Commits for the event loop. The jobs run on the loop, and all that waits for the disk runs on one thread."""

import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import TypeVar

import trio

from secondaryd.store.committer import Committer
from secondaryd.store.lmdb.database import Txn

_FOR_THE_LOOP = signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGCHLD

T = TypeVar("T")


class CommitThread:
    """For one task at a time, and never cancelled. A store that is not durable has no disk to wait for, and no thread.

    It is always the same thread, because LMDB's lock belongs to the thread that began the transaction.
    """

    def __init__(self, committer: Committer) -> None:
        self._committer = committer
        self._database = committer.database
        self._thread = ThreadPoolExecutor(1, "store", partial(signal.pthread_sigmask, signal.SIG_BLOCK, _FOR_THE_LOOP))
        self._waiting_since: float | None = None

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
                txn = await self.call(partial(writing.enter_context, self._database.writing()))
                try:
                    result = self._committer.fill(txn, job)
                except BaseException as error:
                    await self.call(partial(writing.__exit__, type(error), error, error.__traceback__))
                    raise
                await self.call(writing.close)
                return result

    async def call(self, function: Callable[[], T]) -> T:
        token = trio.lowlevel.current_trio_token()
        wake = partial(trio.lowlevel.reschedule, trio.lowlevel.current_task())
        future = self._thread.submit(function)
        future.add_done_callback(lambda _: token.run_sync_soon(wake))
        self._waiting_since = time.monotonic()
        await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
        self._waiting_since = None
        try:
            return future.result()
        finally:
            del future, function  # Or an error's traceback would lead back to it, and keep the job's data alive.
