"""One version of one zone, read from the store."""

import heapq
from collections.abc import Iterator
from typing import Self

from secondaryd.store.data import node
from secondaryd.store.data.keys import HASHES, NAMES, PREFIX_SIZE, KeyMaker, id_prefix, name_of
from secondaryd.store.errors import NoVersion, StoreError
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.name import is_within
from secondaryd.wire.record import Record

MAX_GROWTH = 1 << 30
_ROWS_AT_ONCE = 256


class Snapshot:
    """A context manager. Later commits do not change what it shows."""

    def __init__(self, database: Database, origin: bytes, header: Header | None = None) -> None:
        """The served version, or the unpublished one that `header` describes. Raises NoVersion if there is none."""
        self._database, self.origin = database, origin
        self._txn = database.read()
        self._served = self._header_in(self._txn)
        if (header := header or self._served) is None:
            self._txn.close()
            raise NoVersion
        self.header = header
        self._pinned_size = database.size()

    def _header_in(self, txn: Txn) -> Header | None:
        return txn.header(self.origin)

    @property
    def txn(self) -> Txn:
        """The view to read from next.

        An open view keeps the store from using freed pages again. So while the zone is unchanged the snapshot
        moves on to the newest view, and once it has changed the store may grow only so far.
        """
        if self._txn.raw.id() == self._database.last_commit():
            return self._txn
        newest = self._database.read()
        served = self._header_in(newest)
        if (served and served.version) == (self._served and self._served.version):
            self._txn, newest = newest, self._txn
            self._pinned_size = self._database.size()
        newest.close()
        if self._database.size() - self._pinned_size > MAX_GROWTH + 2 * self.header.size:
            raise StoreError("read too slowly while the zone was changing")
        return self._txn

    def rows(self, tree: int) -> Iterator[list[tuple[bytes, bytes]]]:
        """Keys and stored nodes, in order, a few at a time."""
        prefix = start = id_prefix(self.header.generation) + bytes([tree])
        while rows := read_rows(self.txn, prefix, start):
            yield rows
            start = rows[-1][0] + b"\0"

    def nodes(self) -> Iterator[tuple[bytes, list[Record]]]:
        """Each name in lower case, with its records, in canonical order."""
        trees = [(row for rows in self.rows(tree) for row in rows) for tree in (NAMES, HASHES)]
        name, found = b"", list[Record]()
        for key, stored in heapq.merge(*trees, key=lambda row: row[0][PREFIX_SIZE:]):
            if (following := name_of(key, self.origin)) != name:
                if found:
                    yield name, found
                name, found = following, []
            found += node.records(stored, name)
        if found:
            yield name, found

    def records(self) -> Iterator[Record]:
        for _, found in self.nodes():
            yield from found

    def at(self, name: bytes) -> list[Record]:
        """The records at one name, NSEC3 aside."""
        if not is_within(name, self.origin):
            return []
        key = KeyMaker(self.header.generation, self.origin).key(NAMES, name)
        return node.records(self._txn.nodes.get(key) or b"", name.lower())

    def close(self) -> None:
        self._txn.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def apex_has(txn: Txn, header: Header, rtype: int) -> bool:
    """Whether a version has such a record at its origin."""
    apex = txn.nodes.get(id_prefix(header.generation) + bytes([NAMES]))
    return apex is not None and node.find(apex, rtype, 0) >= 0


def read_rows(txn: Txn, prefix: bytes, start: bytes) -> list[tuple[bytes, bytes]]:
    """The next few nodes with a key prefix: a bounded amount of work and memory."""
    rows: list[tuple[bytes, bytes]] = []
    cursor, size = txn.nodes.cursor(), 0
    if cursor.set_range(start):
        for row in cursor:
            if not row[0].startswith(prefix):
                break
            rows.append(row)
            size += len(row[1])
            if len(rows) == _ROWS_AT_ONCE or size > node.MAX_NODE:
                break
    return rows
