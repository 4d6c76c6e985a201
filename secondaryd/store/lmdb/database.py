"""The LMDB file and its tables. docs/architecture.md describes the format."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import lmdb

from secondaryd.errors import diagnoses
from secondaryd.store.errors import DamagedStore, ProcessIdTaken, StoreError, StoreFull
from secondaryd.store.header import Header
from secondaryd.store.leases import Leases
from secondaryd.store.lmdb import readers, room
from secondaryd.store.lmdb.cursor import KeyCursor
from secondaryd.store.lmdb.page_reader import PageReader

if TYPE_CHECKING:
    from pathlib import Path

FORMAT = 2
FILE_NAME = "zones.mdb"
LOCK_NAME = f"{FILE_NAME}-lock"
REPLACED_NAME = f"{FILE_NAME}.replaced"  # The store that the last restore replaced
MAP_SIZE = 64 << 30  # Address space only. Less is taken if the system will not grant it, and more when it is full.
MAX_READERS = 8192
_READER_SLOT = 64
_SMALLEST_MAP = 1 << 20
_TABLES = ("meta", "zones", "nodes", "history", "journal", "garbage", "state")
_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.PanicError,
    lmdb.NotFoundError,
    lmdb.BadTxnError,
)


class Table:
    """Bytes by bytes, in key order, within one transaction. A key has at most 511 bytes, less the prefix."""

    def __init__(self, txn: "lmdb.Transaction[bytes]", db: "lmdb._Database", prefix: bytes = b"") -> None:
        self._txn, self._db, self._prefix = txn, db, prefix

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

    def clear(self, prefix: bytes = b"", most: int = 1 << 62) -> int:
        """Delete up to `most` of the rows whose keys begin with `prefix`, and return how many."""
        cursor, wanted, deleted = self.cursor(), self._prefix + prefix, 0
        if cursor.set_range(wanted):
            while deleted < most and cursor.key().startswith(wanted) and cursor.delete():
                deleted += 1
        return deleted

    def size(self) -> int:
        """The bytes of the pages in use by the whole LMDB table."""
        stat = self._txn.stat(self._db)
        return stat["psize"] * (stat["branch_pages"] + stat["leaf_pages"] + stat["overflow_pages"])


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
        self.raw, self._dbs, self._pages = raw, dbs, pages
        self.leases = leases
        self.meta = Table(raw, dbs["meta"])
        self.zones = Table(raw, dbs["zones"])
        self.nodes = Table(raw, dbs["nodes"])
        self.history = Table(raw, dbs["history"])
        self.journal = Table(raw, dbs["journal"])
        self.garbage = Table(raw, dbs["garbage"])
        self.reserve = 0

    def leave_free(self, reserve: int = room.RESERVE) -> None:
        """Say that this write adds a zone's data, and how many bytes it must leave for other writes."""
        self.reserve = max(self.reserve, reserve)

    def tables(self) -> list[Table]:
        """Between them they hold every row."""
        return [Table(self.raw, db) for db in self._dbs.values()]

    def size(self) -> int:
        """The bytes of the pages in use."""
        return sum(table.size() for table in self.tables())

    def table(self, name: str) -> Table:
        """A table for other state that must commit together with zones."""
        return Table(self.raw, self._dbs["state"], name.encode() + b"\0")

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


class _PinnedTxn(Txn):
    """A view that many share. Only `Database.unpin` ends it."""

    def close(self) -> None:
        pass


class Database:
    """One process opens a state folder's store once. Only the daemon's main process writes.

    `format` is the one that the file had when it was opened. A Committer migrates an earlier one.
    `damage` is set once a damaged page has been met. `is_nearly_full` is as of the last write.
    """

    def __init__(
        self,
        folder: "str | os.PathLike[str]",
        *,
        readonly: bool = False,
        durable: bool = True,
        check_length: bool = True,
        map_size: int = MAP_SIZE,
        name: str = FILE_NAME,
        leases: Leases | None = None,
    ) -> None:
        self.path = os.path.join(folder, name)
        self.leases = leases
        self.damage: DamagedStore | None = None
        self.is_nearly_full = False
        self._readonly, self._durable, self._is_shared = readonly, durable, name == FILE_NAME
        self._pinned: Txn | None = None
        diagnoses.update(dict.fromkeys(_DAMAGE, self._damaged))  # Any view can be the first to meet a damaged page.
        if self._is_shared:
            readers.prepare(os.path.join(folder, LOCK_NAME), self.path)
        if self._is_shared and not readonly:  # The table of readers is mapped, so a page with no block means SIGBUS.
            room.allocate_once(os.path.join(folder, LOCK_NAME), MAX_READERS * _READER_SLOT)
        with self.explained():
            self._env = self._open(map_size)
            try:
                self._file = os.stat(self.path)
                self._pages = PageReader(self.path, self._file, self._env.stat()["psize"])
                if check_length:
                    self._check_length()
                self._dbs = self._open_tables(readonly)
                self._allocation = None if readonly else room.Allocation(self.path)
            except BaseException:
                self._env.close()
                raise

    @classmethod
    def of_copy(cls, path: "Path", *, readonly: bool) -> "Database":
        """A file that has been checked, and that no other process can open. It needs no table of readers."""
        return cls(path.parent, name=path.name, readonly=readonly, durable=False, check_length=False)

    def _open(self, map_size: int) -> lmdb.Environment:
        """Under a cap on address space the map starts small, since one that only just fits would leave no heap."""
        while map_size > _SMALLEST_MAP and not room.can_map(2 * map_size + room.HEAP_RESERVE):
            map_size //= 8
        with suppress(OSError):  # LMDB would map just what is in use, which leaves no room to delete.
            map_size = max(map_size, os.path.getsize(self.path) + room.RESERVE)
        while True:
            try:
                return lmdb.Environment(
                    self.path,
                    map_size=map_size,
                    subdir=False,
                    readonly=self._readonly,
                    sync=self._durable,
                    lock=self._is_shared,
                    mode=0o600,
                    max_readers=MAX_READERS,
                    max_dbs=len(_TABLES),
                    lib_version=0,
                )
            except lmdb.MemoryError:
                if map_size <= _SMALLEST_MAP:
                    raise
                map_size //= 8

    def _check_length(self) -> None:
        """Reading a mapped page past the end of the file would kill the process.

        But a sound file can be short too: LMDB does not write pages that one transaction both takes and frees.
        """
        with self._env.begin() as txn:
            started = txn.id()
        if started and os.path.getsize(self.path) < self.size():
            from secondaryd.store.lmdb.examination import is_damaged

            if is_damaged(os.path.dirname(self.path)):
                raise DamagedStore(self.path, "the file is cut short")

    def _open_tables(self, readonly: bool) -> "dict[str, lmdb._Database]":
        if not readonly and not self._env.stat()["entries"]:
            with self._env.begin(write=True) as txn:
                Txn(txn, {name: self._env.open_db(name.encode(), txn) for name in _TABLES}).set_number(
                    b"format", FORMAT
                )
        with self._env.begin(db=self._env.open_db(b"meta", create=False)) as txn:
            found = self.format = int.from_bytes(txn.get(b"format") or b"")
        if found > FORMAT:
            raise StoreError(f"{self.path} has format {found}, from a later release; this one reads format {FORMAT}")
        if not found:
            raise DamagedStore(self.path, "it has no format number")
        return {name: self._env.open_db(name.encode(), create=False) for name in _TABLES}

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turns LMDB's errors into ours."""
        try:
            yield
        except _DAMAGE as error:
            raise self._damaged(error) from None
        except lmdb.MapFullError:
            raise
        except lmdb.LockError:
            raise ProcessIdTaken(self.path) from None
        except lmdb.Error as error:
            raise self._translated(error) from None

    def _damaged(self, error: BaseException) -> DamagedStore:
        self.damage = DamagedStore(self.path, str(error).removeprefix(f"{self.path}: "))
        return self.damage

    def _translated(self, error: lmdb.Error) -> StoreError:
        """LMDB reports a short write as an I/O error."""
        is_full = isinstance(error, lmdb.DiskError) or room.free_on_disk(self.path) < 1 << 16
        if is_full and not isinstance(error, lmdb.MemoryError):
            return self._disk_is_full()
        if isinstance(error, lmdb.ReadonlyError) and (flaw := readers.why_unusable(f"{self.path}-lock")):
            return flaw
        return StoreError(f"cannot use {self.path}: {str(error).removeprefix(f'{self.path}: ')}")

    def _disk_is_full(self) -> StoreFull:
        return StoreFull(f"cannot use {self.path}: the disk is full")

    def read(self) -> Txn:
        """Close it soon: while it is open, freed pages are not used again."""
        return self._begin() if self._pinned is None else self.advance(self._pinned)

    def advance(self, view: Txn) -> Txn:
        """Close a view and return the newest. But if a later release has migrated the store, return the view itself."""
        readable = view.number(b"format")
        newest = self._begin()
        if newest.number(b"format") != readable:
            view, newest = newest, view
        view.close()
        return newest

    def pin(self) -> Txn:
        """Keep the present view. `read` falls back on it, should another process migrate the store."""
        self._pinned = _PinnedTxn(self._begin().raw, self._dbs, None, self.leases)
        return self._pinned

    def unpin(self) -> None:
        if self._pinned:
            self._pinned.raw.abort()
            self._pinned = None

    def last_commit(self) -> int:
        return self._env.info()["last_txnid"]

    def _begin(self) -> Txn:
        while True:
            try:
                return Txn(self._env.begin(), self._dbs, self._pages, self.leases)
            except lmdb.MapResizedError:  # The writer has outgrown our map. LMDB maps at least what is in use.
                size = self._env.info()["map_size"]
                self._env.set_mapsize(size + room.map_growth(size))

    @contextmanager
    def writing(self) -> Iterator[Txn]:
        """Raises StoreError, or lmdb.MapFullError: then `grow` and try again."""
        with self.explained(), self._env.begin(write=True) as raw:
            before = (txn := Txn(raw, self._dbs, None, self.leases)).size()
            yield txn
            self._keep_reserve(txn, before)

    def _keep_reserve(self, txn: Txn, size_before: int) -> None:
        """Refuse a write that grows into the reserve. One that does not grow gives back as many pages as it takes."""
        used, allocation = txn.size(), self._allocation
        assert allocation
        for_removals = 2 * txn.zones.size()  # One reload can move the header of every zone to another table.
        map_size, ample = self._env.info()["map_size"], used + for_removals + 2 * room.RESERVE
        self.is_nearly_full = not allocation.extend_to(ample) or (map_size < ample and not room.map_growth(map_size))
        allocation.extend_to(self.size() + room.RESERVE)  # The free pages within the file may be held by a reader.
        if used > size_before:
            needed = used + (txn.reserve + for_removals if txn.reserve else room.LEAST_RESERVE)
            if not allocation.extend_to(needed):
                raise self._disk_is_full()
            if map_size < needed:
                raise lmdb.MapFullError("the map is nearly full")

    def grow(self) -> None:
        """Enlarge the map, which ends the process's open views. Raises StoreFull, and then they stay open."""
        size = self._env.info()["map_size"]
        full = StoreFull(f"{self.path} cannot grow past {size} bytes: the process has no more address space")
        if not (growth := room.map_growth(size)):  # LMDB gives up its old map before it asks for the new one.
            raise full
        with self.explained():
            try:
                self._env.set_mapsize(size + growth)
            except lmdb.MemoryError:
                self._env.close()
                self._env = self._open(size)
                self._dbs = self._open_tables(self._readonly)
                raise full from None

    def check_usable(self) -> None:
        """Raises StoreError if the file is damaged, cannot be read, or is no longer where the next start will look."""
        with self.explained(), self.read() as txn:
            txn.number(b"format")
        if self.damage:
            raise self.damage.with_traceback(None)
        try:
            is_in_place = os.path.samestat(os.stat(self.path), self._file)
        except OSError:
            is_in_place = False
        if not is_in_place:
            raise StoreError(f"{self.path} has been removed or replaced")

    def copy_to(self, descriptor: int) -> None:
        """Write one view of the store, without its free pages. Raises OSError if that cannot be written."""
        self.read().close()
        try:
            self._env.copyfd(descriptor, compact=True)
        except _DAMAGE as error:
            raise self._damaged(error) from None
        except lmdb.Error as error:
            raise OSError(str(error).rpartition(": ")[2]) from None

    def size(self) -> int:
        return (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"]

    def read_all(self) -> None:
        """Visit every page. Raises DamagedStore, though on some kinds of damage LMDB aborts the process instead."""
        with self.explained(), self._env.begin(buffers=True) as txn:
            for name, db in self._dbs.items():
                if sum(1 for _ in txn.cursor(db)) != txn.stat(db)["entries"]:
                    raise DamagedStore(self.path, f"rows of the table {name} are missing")
        with self.explained(), open(os.devnull, "wb") as nowhere:
            self._env.copyfd(nowhere.fileno(), compact=True)  # This reads long values and the list of free pages.

    def forget_dead_readers(self) -> None:
        with self.explained():
            self._env.reader_check()

    def close(self) -> None:
        self._env.close()
        if self._allocation:
            self._allocation.close()


def examine() -> None:
    """The program that `examination.is_damaged` runs. Its argument is the state folder."""
    from secondaryd.store.lmdb.examination import DAMAGED, ID_TAKEN

    try:
        Database(sys.argv[1], readonly=True, check_length=False).read_all()
    except DamagedStore:
        raise SystemExit(DAMAGED) from None
    except ProcessIdTaken:
        raise SystemExit(ID_TAKEN) from None
