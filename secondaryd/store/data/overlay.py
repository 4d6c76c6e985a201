"""A version that has not been written: a stored generation, with some nodes replaced in memory."""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import takewhile

from secondaryd.store.data import node
from secondaryd.store.data.keys import HASHES, NAMES, PREFIX_SIZE, KeyMaker, id_prefix, name_of
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.name import is_within
from secondaryd.wire.record import Record


class Overlay(Snapshot):
    """`replaced` has stored nodes by key, and an empty one is deleted. See also `verify.lookup.VersionLookup`."""

    def __init__(self, database: Database, origin: bytes, header: Header, replaced: dict[bytes, bytes]) -> None:
        super().__init__(database, origin, header)
        self._replaced, self._sorted = replaced, sorted(replaced)
        self._keys = KeyMaker(header.generation, origin)

    def rows(self, tree: int) -> Iterator[list[tuple[bytes, bytes]]]:
        prefix = id_prefix(self.header.generation) + bytes([tree])
        stored = (row for rows in super().rows(tree) for row in rows if row[0] not in self._replaced)
        own = [(key, self._replaced[key]) for key in self._sorted if key.startswith(prefix) and self._replaced[key]]
        return ([row] for row in heapq.merge(stored, own))

    def replaced_names(self) -> list[bytes]:
        return [name_of(key, self.origin) for key in self._sorted]

    def at(self, name: bytes) -> list[Record]:
        key = self._keys.key(NAMES, name) if is_within(name, self.origin) else b""
        return node.records(self._replaced[key], name.lower()) if key in self._replaced else super().at(name)

    def owned_by(self, name: bytes) -> list[Record]:
        found: list[Record] = []
        for key in self._keys.key(NAMES, name), self._keys.key(HASHES, name):
            stored = self._replaced[key] if key in self._replaced else self._txn.nodes.get(key)
            found += node.records(stored or b"", name)
        return found

    def names_after(self, name: bytes, *, hashed: bool = False) -> Iterator[bytes]:
        start = self._keys.key(HASHES if hashed else NAMES, name)
        own = (self._sorted[at] for at in range(bisect_right(self._sorted, start), len(self._sorted)))
        cursor = self._txn.nodes.cursor()
        stored = cursor.iternext(values=False) if cursor.set_range(start + b"\0") else ()
        return self._names(heapq.merge(own, (key for key in stored if key not in self._replaced)), start)

    def names_before(self, name: bytes | None, *, hashed: bool = False) -> Iterator[bytes]:
        start = self._keys.key(HASHES if hashed else NAMES, name or self.origin)
        start += b"" if name else b"\xff" * 64  # No label is so long, so this follows every key.
        own = (self._sorted[at] for at in reversed(range(bisect_left(self._sorted, start))))
        cursor = self._txn.nodes.cursor()
        stored = cursor.iterprev(values=False) if (cursor.prev() if cursor.set_range(start) else cursor.last()) else ()
        keys = heapq.merge(own, (key for key in stored if key not in self._replaced), reverse=True)
        return self._names(keys, start)

    def _names(self, keys: Iterator[bytes], start: bytes) -> Iterator[bytes]:
        within = takewhile(lambda key: key[:PREFIX_SIZE] == start[:PREFIX_SIZE], keys)
        return (name_of(key, self.origin) for key in within if self._replaced.get(key) != b"")
