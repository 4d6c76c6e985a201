"""A generation that is written in slices and not yet served."""

from functools import partial
from typing import NamedTuple

from secondaryd.runtime.pace import Pace, chunks
from secondaryd.store.data import digest
from secondaryd.store.data.collector import merge_into, tally_of
from secondaryd.store.data.compare import Merge, Walk
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.patch import Patch
from secondaryd.store.data.sorter import SLICE_BYTES, Rows
from secondaryd.store.errors import DamagedZone
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.store import Store

APPENDED_SLICES = 4  # Rows that only need appending cost so little that one write takes this many slices.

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
    """It keeps a tally of what it holds, and is listed as garbage until it is published."""

    def __init__(self, store: Store, origin: bytes, generation: int) -> None:
        self._store, self._origin, self.generation = store, origin, generation
        self.tally = Tally()
        self._pace = Pace()

    async def merge(self, nodes: Rows) -> None:
        while nodes:
            done, *added = await self._store.write(partial(self._merge_some, nodes))
            self.tally = self.tally.plus(Tally(*added))
            nodes = nodes[done:]
            await self._pace.rest()

    def _merge_some(self, nodes: Rows, txn: Txn) -> tuple[int, int, int, int]:
        self._claim(txn)
        return merge_into(txn.nodes.cursor(), nodes, self._origin, SLICE_BYTES)

    async def fill_from(self, base: Header, patch: Patch) -> None:
        """Become the patched base, in one pass. Raises DamagedZone if the base does not match its digest."""
        nodes = patch.nodes()
        merge = Merge(Walk(self._store.database, base.generation), nodes, self.generation, self._origin)
        while not merge.is_over():
            rows: Rows = []
            size = 0
            while size < APPENDED_SLICES * SLICE_BYTES and not merge.is_over():
                size += merge.take(rows)
                await self._pace.rest()
            await self._store.write(partial(self._append, rows))
            self.tally = self.tally.plus(Tally(size=size))
        if merge.kept_digest + Tally(*patch.replaced()).digest & digest.MASK != base.digest:
            raise DamagedZone
        self.tally = await patched(Tally.of(base), patch, nodes, self._origin)

    def _append(self, rows: Rows, txn: Txn) -> None:
        self._claim(txn)
        cursor = txn.nodes.cursor()
        is_last = bool(rows) and not cursor.set_range(rows[0][0])
        cursor.putmulti(rows, append=is_last)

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
