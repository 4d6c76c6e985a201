"""The store's work in the background: it deletes what is no longer used, and gives the disk its space back."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NoReturn, Protocol

import trio

from secondaryd import log
from secondaryd.runtime.pace import Pace
from secondaryd.store.errors import StoreError, StoreFull
from secondaryd.store.lmdb import compaction, room
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.transaction import Txn

HEARTBEAT = 60.0
AFTER_ERROR = 5.0
QUIET = 1.0  # After this long with no new garbage, freed memory is released.
SWEEP_ROWS = 4000
SWEEP_DELAY = 0.05
BRIEF_COPY = 128 << 20  # Writes wait while so much is copied. A larger copy is given up if one comes.
COPY_REST = 50  # After a copy, the next waits so many times as long as that took.
TIME_FOR_WORKERS = 2.0  # To leave a file that has been replaced


class WritableStore(Protocol):
    @property
    def is_unwritable(self) -> bool: ...

    def fault(self) -> str | None: ...

    async def write(self, job: Callable[[Txn], None]) -> None: ...

    async def replace_file(self, copy: compaction.CompactCopy, *, writes_wait: bool) -> bool: ...


class StoreUpkeep:
    """`in_use` has the prefixes that are listed as garbage, but are still being written."""

    def __init__(self, database: Database, store: WritableStore) -> None:
        self._database, self._store = database, store
        self.in_use: set[bytes] = set()
        self.may_compact: Callable[[], bool] = lambda: database.is_durable
        self._compact_from = 0.0
        self._is_untidy = False
        self._resting: trio.CancelScope | None = None

    def tidy(self) -> None:
        """Say that there may be new garbage."""
        if self._resting and not self._is_untidy:  # Waking the task now would delay the commit's other effects.
            self._resting.deadline = trio.current_time() + SWEEP_DELAY
        self._is_untidy = True

    async def run(self) -> NoReturn:
        """Sweep garbage. While idle, release memory, and store the clock so that a crash forgets little uptime."""
        while True:
            self._is_untidy = False
            try:
                await self.sweep()
                await self.compact()
                if await self._stays_tidy(QUIET):
                    room.release_heap()
                    if await self._stays_tidy((AFTER_ERROR if self._store.is_unwritable else HEARTBEAT) - QUIET):
                        await self._store.write(lambda _: None)
            except StoreError as error:
                log.error("cannot tidy the store", error=error)
                await trio.sleep(AFTER_ERROR)

    async def _stays_tidy(self, seconds: float) -> bool:
        """Wait for so long, or until SWEEP_DELAY after there is new garbage."""
        try:
            with trio.move_on_after(SWEEP_DELAY if self._is_untidy else max(seconds, 0)) as self._resting:
                await trio.sleep_forever()
        finally:
            self._resting = None
        return not self._is_untidy

    async def sweep(self) -> None:
        """In a full store it deletes less at a time, since a commit needs room to list the pages that it frees."""
        pace, rows = Pace(), SWEEP_ROWS
        while self._has_garbage():
            try:
                await self._store.write(partial(self._sweep_some, rows))
                rows = min(2 * rows, SWEEP_ROWS)
            except StoreFull:
                if rows == 1:
                    raise
                rows = max(1, rows // 8)
            await pace.rest()

    async def compact(self) -> None:
        """Give the disk its space back, if most of the file is unused. A failure is logged, and changes nothing."""
        began = trio.current_time()
        if began < self._compact_from or not self.may_compact() or self._store.fault():
            return
        used = self._bytes_in_use()
        if not compaction.is_worthwhile(self._database, used):
            return
        size = self._database.size()
        copy = compaction.CompactCopy(self._database)
        try:
            is_replaced = await self._store.replace_file(copy, writes_wait=used <= BRIEF_COPY)
            self._compact_from = began + COPY_REST * (trio.current_time() - began)
            if is_replaced:
                log.info("store compacted", old_bytes=size, bytes=self._database.size())
                await self._store.write(lambda _: None)  # The workers move to the new file at its first commit.
                await trio.sleep(TIME_FOR_WORKERS)
        except StoreError as error:
            self._compact_from = trio.current_time() + HEARTBEAT
            log.warning("store not compacted", error=error)
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(copy.close)

    def _bytes_in_use(self) -> int:
        """Even an ended view keeps its file mapped, and whoever lets go of a replaced file last waits for the disk."""
        with self._database.read() as txn:
            return txn.size()

    def _garbage(self, txn: Txn) -> Iterator[bytes]:
        return (prefix for prefix, _ in txn.garbage.items() if prefix not in self.in_use)

    def _has_garbage(self) -> bool:
        with self._database.read() as txn:
            return any(self._garbage(txn))

    def _sweep_some(self, left: int, txn: Txn) -> None:
        while left > 0 and (prefix := next(self._garbage(txn), None)):
            left -= txn.nodes.clear(prefix, left)
            left -= txn.journal.clear(prefix, left)
            if left > 0:
                txn.garbage.delete(prefix)
                left -= 4
