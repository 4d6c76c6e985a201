"""A generation that is written in slices and not yet served."""

from functools import partial

from secondaryd.runtime.pace import Pace
from secondaryd.store.data import node
from secondaryd.store.data.collector import merge_into
from secondaryd.store.data.compare import batches
from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.sorter import SLICE_BYTES, Rows
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.store import Store

Changes = list[tuple[bytes, bytes, bytes]]


class Copy:
    """It counts its records and bytes, and is listed as garbage until it is published."""

    def __init__(self, store: Store, origin: bytes, generation: int) -> None:
        self._store, self._origin, self.generation = store, origin, generation
        self.records = self.size = 0
        self._pace = Pace()

    async def merge(self, nodes: Rows) -> None:
        while nodes:
            done, records, size = await self._store.write(partial(self._merge_some, nodes))
            self.records += records
            self.size += size
            nodes = nodes[done:]
            await self._pace.rest()

    def _merge_some(self, nodes: Rows, txn: Txn) -> tuple[int, int, int]:
        self._claim(txn)
        return merge_into(txn.nodes.cursor(), nodes, self._origin, SLICE_BYTES)

    async def fill_from(self, generation: int) -> None:
        prefix, nodes, size = id_prefix(self.generation), Rows(), 0
        for rows in batches(self._store.database, generation):
            nodes += [(prefix + key[ID_SIZE:], stored) for key, stored in rows]
            size += sum([len(stored) for _, stored in rows])
            if size >= SLICE_BYTES:
                await self.merge(nodes)
                nodes, size = [], 0
            await self._pace.rest()
        await self.merge(nodes)

    async def replace(self, changes: Changes) -> None:
        for start in range(0, len(changes), 2000):
            await self._store.write(partial(self._replace_some, changes[start : start + 2000]))
            await self._pace.rest()
        records, size = growth(changes)
        self.records += records
        self.size += size

    def _replace_some(self, changes: Changes, txn: Txn) -> None:
        self._claim(txn)
        overwrite(txn, self.generation, changes)

    def _claim(self, txn: Txn) -> None:
        self._store.check_room(txn, is_large=self.size >= SLICE_BYTES)
        txn.garbage.put(id_prefix(self.generation), b"")


def overwrite(txn: Txn, generation: int, changes: Changes) -> None:
    prefix = id_prefix(generation)
    for key, _, after in changes:
        if after:
            txn.nodes.put(prefix + key[ID_SIZE:], after)
        else:
            txn.nodes.delete(prefix + key[ID_SIZE:])


def growth(changes: Changes) -> tuple[int, int]:
    """The records and bytes that the changes add."""
    records = sum(node.count(after) - node.count(before) for _, before, after in changes)
    size = sum(len(after) - len(before) + len(key) * (bool(after) - bool(before)) for key, before, after in changes)
    return records, size
