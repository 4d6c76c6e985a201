"""One transaction of the store, and its tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import lmdb

from secondaryd.store.header import Header
from secondaryd.store.leases import Leases
from secondaryd.store.lmdb import room
from secondaryd.store.lmdb.cursor import KeyCursor
from secondaryd.store.lmdb.page_reader import PageReader


class Table:
    """Bytes by bytes, in key order, within one transaction. A key has at most 511 bytes, less the prefix."""

    __slots__ = ("_db", "_prefix", "_txn")

    def __init__(self, txn: "lmdb.Transaction[bytes]", db: "lmdb._Database", prefix: bytes = b"") -> None:
        self._txn = txn
        self._db = db
        self._prefix = prefix

    def get(self, key: bytes) -> bytes | None:
        return self._txn.get(self._prefix + key, None, self._db)

    def put(self, key: bytes, value: bytes) -> None:
        self._txn.put(self._prefix + key, value, db=self._db)

    def delete(self, key: bytes) -> None:
        self._txn.delete(self._prefix + key, db=self._db)

    def cursor(self) -> "lmdb.Cursor[bytes]":
        return self._txn.cursor(self._db)

    def items(self, prefix: bytes = b"", start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The rows whose keys begin with `prefix`, from `start` on."""
        cursor, skip, wanted = self.cursor(), len(self._prefix), self._prefix + prefix
        if cursor.set_range(self._prefix + max(prefix, start)):
            for key, value in cursor:
                if not key.startswith(wanted):
                    return
                yield key[skip:], value

    def backwards(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        """As `items`, but the last row first. No key may go on from `prefix` with the byte 255."""
        cursor = self.cursor()
        wanted = self._prefix + prefix
        is_on_row = cursor.prev() if cursor.set_range(wanted + b"\xff") else cursor.last()
        while is_on_row and cursor.key().startswith(wanted):
            yield cursor.key()[len(self._prefix) :], cursor.value()
            is_on_row = cursor.prev()

    def clear(self, prefix: bytes = b"", most: int = 1 << 62) -> int:
        """Delete up to `most` of the rows whose keys begin with `prefix`, and return how many."""
        cursor, wanted, deleted = self.cursor(), self._prefix + prefix, 0
        if cursor.set_range(wanted):
            while deleted < most and cursor.key().startswith(wanted) and cursor.delete():
                deleted += 1
        return deleted

    def size(self) -> int:
        """The bytes of the pages in use by the whole LMDB table."""
        return _size_of(self._txn.stat(self._db))


def _size_of(stat: Mapping[str, Any]) -> int:
    pages: int = stat["psize"] * (stat["branch_pages"] + stat["leaf_pages"] + stat["overflow_pages"])
    return pages


def state_prefix(name: str) -> bytes:
    """What the keys of one of the tables within `state` begin with."""
    return name.encode() + b"\0"


class Txn:
    """One transaction: an unchanging view, or a write that commits as a whole."""

    def __init__(
        self,
        raw: "lmdb.Transaction[bytes]",
        dbs: "dict[str, lmdb._Database]",
        pages: PageReader | None = None,
        leases: Leases | None = None,
    ) -> None:
        """Only a view may have `pages`, since a write's pages are not yet in the file."""
        self.raw = raw
        self._dbs = dbs
        self._pages = pages
        self.leases = leases
        self.meta = Table(raw, dbs["meta"])
        self.zones = Table(raw, dbs["zones"])
        self.nodes = Table(raw, dbs["nodes"])
        self.history = Table(raw, dbs["history"])
        self.journal = Table(raw, dbs["journal"])
        self.garbage = Table(raw, dbs["garbage"])
        self.state = Table(raw, dbs["state"])
        self.reserve = 0

    def leave_free(self, reserve: int = room.RESERVE) -> None:
        """Say that this write adds a zone's data, and how many bytes it must leave for other writes."""
        self.reserve = max(self.reserve, reserve)

    def tables(self) -> list[Table]:
        """Between them they hold every row."""
        return [Table(self.raw, db) for db in self._dbs.values()]

    def size(self) -> int:
        """The bytes of the pages in use."""
        return sum([_size_of(self.raw.stat(db)) for db in self._dbs.values()])

    def table(self, name: str) -> Table:
        """A table for other state that must commit together with zones."""
        return Table(self.raw, self._dbs["state"], state_prefix(name))

    def key_cursor(self, table: str) -> KeyCursor:
        """Do not use it once the transaction has ended."""
        fastest = self._pages.cursor(self.raw, table) if self._pages else None
        return fastest or KeyCursor(self.raw.cursor(self._dbs[table]))

    def header(self, origin: bytes) -> Header | None:
        """The served version, with its deadline as it has last been renewed."""
        header = self.header_on_disk(origin)
        if header and self.leases and (renewed := self.leases.deadline_of(header.version)) > max(header.deadline, 0):
            return header.replace(deadline=renewed)
        return header

    def header_on_disk(self, origin: bytes) -> Header | None:
        return Header.from_bytes(stored) if (stored := self.zones.get(origin)) else None

    def number(self, key: bytes) -> int:
        return int.from_bytes(self.meta.get(key) or b"")

    def set_number(self, key: bytes, value: int) -> None:
        self.meta.put(key, value.to_bytes(16))

    def close(self) -> None:
        self.raw.abort()

    def __enter__(self) -> "Txn":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class PinnedTxn(Txn):
    """A view that many share. Only `Database.unpin` ends it."""

    def close(self) -> None:
        pass


class SharedTxn(Txn):
    """One holder of a view. The view ends when the last of `holders` is closed."""

    def __init__(self, view: Txn, holders: set[int]) -> None:
        vars(self).update(vars(view))
        self._holders = holders
        holders.add(id(self))

    def share(self) -> "SharedTxn":
        return SharedTxn(self, self._holders)

    def close(self) -> None:
        self._holders.discard(id(self))
        if not self._holders:
            self.raw.abort()
