"""Gives the fastest cursor that this build and this machine allow."""

import os
import struct
from contextlib import suppress

import lmdb

from secondaryd.store.lmdb import room
from secondaryd.store.lmdb.cursor import KeyCursor

try:
    from secondaryd.store.lmdb import pages
except ImportError:
    pages = None  # type: ignore[assignment]

# What LMDB's table of tables holds on a 64-bit machine. Only the depth and the root page matter here.
_TABLE = struct.Struct("=6xH32xQ")


class PageReader:
    """It maps the store's file a second time, because LMDB moves its own map when the store grows."""

    def __init__(self, path: str, file: os.stat_result, page_size: int) -> None:
        self._path, self._file, self._page_size = path, file, page_size
        self._mapping: pages.Mapping | None = None

    def cursor(self, txn: "lmdb.Transaction[bytes]", name: str) -> KeyCursor | None:
        """For a table in a read transaction. With None, use LMDB's cursor."""
        table = txn.get(name.encode())
        if pages is None or table is None or len(table) != _TABLE.size:
            return None
        depth, root = _TABLE.unpack(table)
        size = self._map() if depth else 0
        return pages.PageCursor(self._mapping, size, self._page_size, root) if size and self._mapping else None

    def _map(self) -> int:
        """See that all of the file is mapped, and return its size; or 0 if it is gone or there is no room."""
        with suppress(OSError):
            found = os.stat(self._path)
            if not os.path.samestat(found, self._file):
                return 0
            if self._mapping is None or self._mapping.length < found.st_size:
                self._remap(2 * found.st_size)
            return found.st_size if self._mapping else 0
        return 0

    def _remap(self, length: int) -> None:
        self._mapping = None
        with open(self._path, "rb", buffering=0) as file:
            if os.path.samestat(os.fstat(file.fileno()), self._file) and room.can_map(length + room.HEAP_RESERVE):
                self._mapping = pages.Mapping(file.fileno(), length)
