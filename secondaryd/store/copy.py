"""A generation that is written in slices and not yet served."""

from functools import partial
from typing import NamedTuple

from secondaryd.runtime.pace import Pace, chunks
from secondaryd.store.data import digest
from secondaryd.store.data.collector import merge_into, tally_of, tidied
from secondaryd.store.data.compare import Merge, Walk, stored_rows
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.patch import Patch
from secondaryd.store.data.rows import packed, unpacked
from secondaryd.store.errors import DamagedZone
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.store import Store

SLICE_BYTES = 512 << 10  # In one write
APPENDED_SLICES = 4  # Rows that only need appending cost so little that one write takes this many slices.

Rows = list[tuple[bytes, bytes]]
Changes = list[tuple[bytes, bytes, bytes]]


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
        nodes = patch.nodes()
        stored = Walk(stored_rows(self._store.database, base.generation))
        merge = Merge(stored, Walk(map(packed, chunks(nodes))), self.generation, self._origin)
        self.tally = Tally.of(base)
        while not merge.is_over():
            await self._append(merge.take())
        await self._start_write()
        if merge.kept_digest + Tally(*patch.replaced()).digest & digest.MASK != base.digest:
            raise DamagedZone
        self.tally = await patched(self.tally, patch, nodes, self._origin)
        await self.flush()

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
        nodes = patch.nodes()
        rows: Rows = []
        size = 0
        for some in chunks(nodes, 64):
            rows += some
            size += sum([len(key) + len(node) for key, node in some])
            if size >= SLICE_BYTES or some[-1] is nodes[-1]:
                await self._store.write(partial(self._overwrite, rows))
                await self._pace.rest()
                rows = []
                size = 0
        self.tally = await patched(self.tally, patch, nodes, self._origin)

    def _overwrite(self, rows: Rows, txn: Txn) -> None:
        self._claim(txn)
        overwrite(txn, rows)

    def _claim(self, txn: Txn) -> None:
        self._store.check_room(txn, is_large=self.tally.size >= SLICE_BYTES)
        txn.garbage.put(id_prefix(self.generation), b"")


def overwrite(txn: Txn, rows: Rows) -> None:
    """An empty node is deleted."""
    txn.nodes.cursor().putmulti([row for row in rows if row[1]])
    for key, node in rows:
        if not node:
            txn.nodes.delete(key)


async def patched(tally: Tally, patch: Patch, nodes: Rows, origin: bytes) -> Tally:
    """What a generation's tally becomes. `nodes` are the patch's."""
    records, size, total = patch.replaced()
    tally = tally.plus(Tally(-records, -size, -total))
    pace = Pace()
    for some in chunks(nodes):
        tally = tally.plus(Tally(*tally_of(some, origin)))
        await pace.rest()
    return tally
