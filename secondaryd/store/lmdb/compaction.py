"""LMDB never shortens its file. So a store that is mostly free pages is copied without them, and the copy renamed.

The copy goes on with the store's numbers for commits, so both files can use one table of readers. A worker sees that
its file has been replaced when the table names a commit that the file does not have.
"""

import os
import struct
from contextlib import suppress

from secondaryd.errors import reason
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb import room
from secondaryd.store.lmdb.database import COPY_SUFFIX, Database

SMALLEST_GAIN = 4 << 20
WASTE = 3  # A whole transfer of the only zone leaves a file of twice its size, and the next one needs that room again.

# The first two pages each describe a commit: a page's header, the file's own, two tables, the last page, the number.
_PAGE_HEADER = struct.calcsize("@NHHI")
_DESCRIPTION = struct.calcsize("@IIPN" + 2 * "IHH5N" + "N")
_COMMIT = struct.Struct("@N")


def is_worthwhile(database: Database, used: int) -> bool:
    """`used` is the size of the pages in use. The copy must leave the usual reserve on the disk."""
    is_wasteful = database.size() > WASTE * used + SMALLEST_GAIN
    return is_wasteful and room.free_on_disk(database.path) > used + room.LARGE_RESERVE


class CompactCopy:
    """Each method waits for the disk. Those that can fail raise StoreError, and then the store is as it was."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._target = os.path.realpath(database.path)
        self._path = self._target + COPY_SUFFIX
        self._replaced: int | None = None

    def write(self, commit: int) -> None:
        """It is of use only if `commit` is still the last one afterwards."""
        try:
            with open(os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600), "r+b", buffering=0) as file:
                self._database.copy_pages(file.fileno())
                _renumber(file.fileno(), self._database.page_size(), commit)
                os.fsync(file.fileno())
        except OSError as error:
            raise StoreError(f"cannot write {self._path}: {reason(error)}") from None

    def put_in_place(self) -> None:
        """The Database must then be reopened before it is written to."""
        try:
            self._replaced = os.open(self._target, os.O_RDONLY)
            os.replace(self._path, self._target)
        except OSError as error:
            raise StoreError(f"cannot rename {self._path}: {reason(error)}") from None

    def close(self) -> None:
        """Whoever closes the old file last waits while its blocks are freed. That should not be a worker."""
        with suppress(OSError):
            os.unlink(self._path)
        if self._replaced is not None:
            os.close(self._replaced)


def _renumber(file: int, page_size: int, commit: int) -> None:
    """LMDB calls a copy's content commit 1. Each commit is described in the page that its lowest bit names."""
    description = os.pread(file, _DESCRIPTION, page_size + _PAGE_HEADER)
    for number in commit - 1, commit:
        numbered = description + _COMMIT.pack(number)
        if os.pwrite(file, numbered, number % 2 * page_size + _PAGE_HEADER) != len(numbered):
            raise OSError("a write was cut short")
