"""A generation that is written in slices and not yet served."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from secondaryd.runtime.pace import Pace
from secondaryd.store.data import digest
from secondaryd.store.data.collector import merge_into, tidied
from secondaryd.store.data.compare import stored_rows
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.patch import Changes, Patch, tally_of
from secondaryd.store.data.rows import surveyed, unpacked
from secondaryd.store.errors import DamagedZone
from secondaryd.store.header import Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store

SLICE_BYTES = 512 << 10  # In one write
APPENDED_SLICES = 4  # Rows that only need appending cost so little that one write takes this many slices.


class Tally(NamedTuple):
    """The records, bytes and digest of some nodes, or how those change."""

    records: int = 0
    size: int = 0
    digest: int = 0

    @property
    def content_digest(self) -> int:
        return self.digest & digest.CONTENT

    @staticmethod
    def of(header: Header) -> "Tally":
        return Tally(header.records, header.size, header.digest)

    def plus(self, other: "Tally") -> "Tally":
        return Tally(self.records + other.records, self.size + other.size, self.digest + other.digest & digest.MASK)

    def after(self, changes: Changes, origin: bytes) -> "Tally":
        return self.plus(Tally(*tally_of(changes, origin)))


class Copy:
    """It keeps a tally of what it has been given, and is listed as garbage until it is published.

    Rows that come after all the others are written behind the caller's back, so that its work goes on while the disk
    is busy. They can be read, and an error in writing them is sure to have been raised, only after `flush`.
    """

    def __init__(self, store: Store, origin: bytes, generation: int) -> None:
        self._store, self._origin, self.generation = store, origin, generation
        self.tally = Tally()
        self._last_key = b""
        self._unwritten: list[bytes] = []
        self._is_writing = False
        self._error: Exception | None = None
        self._pace = Pace()

    async def merge(self, rows: bytes) -> None:
        """Take packed rows, which are in key order."""
        if rows and next(unpacked(rows))[0] > self._last_key:
            rows, self._last_key, added = tidied(rows, self._origin)
            self.tally = self.tally.plus(Tally(*added))
            await self._append(rows)
            return
        while rows:
            await self.flush()
            rows, key, added = await self._store.write(partial(self._merge_some, rows))
            self._last_key = max(self._last_key, key)
            self.tally = self.tally.plus(Tally(*added))
            await self._pace.rest()

    def _merge_some(self, rows: bytes, txn: Txn) -> tuple[bytes, bytes, tuple[int, int, int]]:
        self._claim(txn)
        return merge_into(txn.nodes.cursor(), rows, self._origin, SLICE_BYTES)

    async def fill_from(self, base: Header, patch: Patch) -> None:
        """Become the patched base, in one pass. Raises DamagedZone if the base does not match its digest."""
        for rows in patch.applied_to(self._checked_rows(base), self.generation):
            records, size, _, _ = surveyed(rows)
            self.tally = self.tally.plus(Tally(records, size, digest.of_rows(rows, self._origin)))
            await self._append(rows)
        await self.flush()

    def _checked_rows(self, base: Header) -> Iterator[bytes]:
        total = 0
        for rows in stored_rows(self._store.database, base.generation):
            total += digest.of_rows(rows, self._origin)
            if rows:  # An empty piece would end the walk before the check.
                yield rows
        if total & digest.MASK != base.digest:
            raise DamagedZone

    async def _append(self, rows: bytes) -> None:
        if rows:
            self._unwritten.append(rows)
        if sum(map(len, self._unwritten)) >= APPENDED_SLICES * SLICE_BYTES:
            await self._start_write()
        await self._pace.rest()

    async def flush(self) -> None:
        await self._start_write()
        await self._end_write()

    async def _start_write(self) -> None:
        await self._end_write()
        if self._unwritten:
            self._store.submit(partial(self._put, self._unwritten), self._note_written)
            self._unwritten = []
            self._is_writing = True

    async def _end_write(self) -> None:
        if self._is_writing:
            await self._store.flush()
        if self._error:
            try:
                raise self._error
            finally:
                self._error = None  # Or its traceback would lead back to it, and keep the caller's data alive.

    def _put(self, slices: list[bytes], txn: Txn) -> None:
        self._claim(txn)
        cursor = txn.nodes.cursor()
        is_last = not cursor.set_range(next(unpacked(slices[0]))[0])
        for rows in slices:
            cursor.putmulti(unpacked(rows), append=is_last)

    def _note_written(self, error: Exception | None) -> None:
        self._is_writing = False
        self._error = error
        self._store.tidy()  # The draft may have been given up meanwhile.

    async def apply(self, patch: Patch) -> None:
        """Take a patch to this generation itself."""
        unwritten: Changes = []
        size = 0
        for changes in patch.changes(self._store.database):
            self.tally = self.tally.after(changes, self._origin)
            unwritten += changes
            size += size_of(changes)
            if size >= SLICE_BYTES:
                await self._store.write(partial(self._overwrite, unwritten))
                unwritten = []
                size = 0
            await self._pace.rest()
        await self._store.write(partial(self._overwrite, unwritten))

    def _overwrite(self, changes: Changes, txn: Txn) -> None:
        self._claim(txn)
        overwrite(txn, changes)

    def _claim(self, txn: Txn) -> None:
        self._store.check_room(txn, is_large=self.tally.size >= SLICE_BYTES)
        txn.garbage.put(id_prefix(self.generation), b"")


def overwrite(txn: Txn, changes: Changes) -> None:
    txn.nodes.cursor().putmulti([(key, after) for key, _, after in changes if after])
    for key, _, after in changes:
        if not after:
            txn.nodes.delete(key)


def size_of(changes: Changes) -> int:
    """The larger form of each node counts."""
    return sum([max(len(before), len(after)) for _, before, after in changes])
