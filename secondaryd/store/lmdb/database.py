"""The LMDB file: opening it, beginning its transactions, and its room. docs/architecture.md describes the format."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

import lmdb

from secondaryd.durable import sync_folder
from secondaryd.errors import diagnoses, reason
from secondaryd.store.errors import DamagedStore, ProcessIdTaken, StoreError, StoreFull, StoreLost
from secondaryd.store.leases import Leases
from secondaryd.store.lmdb import readers, room
from secondaryd.store.lmdb.page_reader import PageReader
from secondaryd.store.lmdb.readers import ReaderTable, Visitors
from secondaryd.store.lmdb.transaction import PinnedTxn, SharedTxn, Txn

if TYPE_CHECKING:
    from pathlib import Path

FORMAT = 3
FILE_NAME = "zones.mdb"
LOCK_NAME = FILE_NAME + readers.SUFFIX
COPY_SUFFIX = ".new"  # For a compact copy, while it is written
REPLACED_NAME = f"{FILE_NAME}.replaced"  # The store that the last restore replaced
MAP_SIZE = 64 << 30  # Address space only. Less is taken if the system will not grant it, and more when it is full.
_LAST_FORMAT_WITH_DISK_TABLE = 2
_SMALLEST_MAP = 1 << 20
_TABLES = ("meta", "zones", "nodes", "history", "journal", "garbage", "state")
_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.NotFoundError,
    lmdb.BadTxnError,
)


class Database:
    """One process opens a state folder's store once. Only the daemon's main process writes.

    `table` is the daemon's table of readers, which this then owns. Without one, a writer makes it, and a reader is a
    visitor. On a read-only disk a writer opens too, and its writes fail for as long as that lasts.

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
        table: ReaderTable | None = None,
    ) -> None:
        self.path = os.path.join(folder, name)
        self.leases = leases
        self.table = table
        self.is_durable = durable
        self.damage: DamagedStore | None = None
        self.is_nearly_full = False
        self._readonly = readonly
        self._is_worker = readonly and table is not None
        self._is_visitor = readonly and table is None and name == FILE_NAME
        self._uses_disk_table = self._is_visitor and readers.is_disk_table_in_use(self.path)
        self._pinned: Txn | None = None
        self._shown: SharedTxn | None = None
        self._opened = ExitStack()
        room.keep_threads_small()
        self._last_begun = 0
        self._is_being_replaced = False
        diagnoses.update(dict.fromkeys(_DAMAGE, self._damaged))  # Any view can be the first to meet a damaged page.
        try:
            with self._file_errors(), self.explained():
                if name == FILE_NAME and not readonly:
                    self.table = table or ReaderTable.for_writer(self.path)
                    with suppress(OSError):
                        os.unlink(os.path.realpath(self.path) + COPY_SUFFIX)
                self.format = self._attach(_first_map_size(map_size), check_length=check_length)
                if self._is_visitor and not self._uses_disk_table and self.format <= _LAST_FORMAT_WITH_DISK_TABLE:
                    readers.make_disk_table(self.path)  # An earlier release could start on this store.
                    self._uses_disk_table = True
                    self._attach(self._map_size)
        except BaseException:
            self.close()
            raise
        self._named = self._file

    @classmethod
    def of_copy(cls, path: "Path", *, readonly: bool) -> "Database":
        """A file that has been checked, and that no other process can open. It needs no table of readers."""
        return cls(path.parent, name=path.name, readonly=readonly, durable=False, check_length=False)

    def _attach(self, map_size: int, *, check_length: bool = False) -> int:
        """Open the file that is now at our path, in place of any other, and return its format."""
        while True:
            self._opened.close()
            file = self._open_file()
            self._opened.callback(os.close, file)
            self._file = os.fstat(file)
            if self._is_visitor:
                readers.visit(file)
            with self.table.path_to(self.path, file) if self.table else nullcontext(self.path) as self._alias:
                self._env = self._opened.enter_context(self._open(map_size))
            if readers.is_at(self.path, self._file):  # Or a compact copy has just taken its place.
                break
        self._page_size: int = self._env.stat()["psize"]
        self._pages = PageReader(self.path, self._file, self._page_size)
        if check_length:
            self._check_length()
        found = self._open_tables()
        self._visitors = Visitors(self._env, file, self.table) if self.table else None
        self._allocation = room.Allocation(self.path) if self._is_writable else None
        if self._allocation:
            self._opened.callback(self._allocation.close)
        return found

    def _open_file(self) -> int:
        self._is_writable = not self._readonly
        try:
            return os.open(self.path, os.O_RDONLY if self._readonly else os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            if error.errno != errno.EROFS or not os.path.exists(self.path):
                raise
        self._is_writable = False
        return os.open(self.path, os.O_RDONLY)

    def reopen(self) -> None:
        """It ends the process's open views. Raises StoreLost."""
        try:
            with self._file_errors(), self.explained():
                self._attach(self._map_size)
        except StoreError as error:
            raise StoreLost(f"the store could not be opened again: {error}") from None

    def _open(self, map_size: int) -> lmdb.Environment:
        with suppress(OSError):  # LMDB would map just what is in use, which leaves no room to delete.
            map_size = max(map_size, os.path.getsize(self.path) + room.RESERVE)
        while True:
            self._map_size = map_size
            try:
                return lmdb.Environment(
                    self._alias,
                    map_size=map_size,
                    subdir=False,
                    readonly=not self._is_writable,
                    sync=self.is_durable,
                    lock=self.table is not None or self._uses_disk_table,
                    mode=0o600,
                    max_readers=readers.MAX_READERS,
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

    def _open_tables(self) -> int:
        """Returns the format."""
        if self._is_writable and not self._env.stat()["entries"]:
            with self._env.begin(write=True) as txn:
                Txn(txn, {name: self._env.open_db(name.encode(), txn) for name in _TABLES}).set_number(
                    b"format", FORMAT
                )
        with self._env.begin(db=self._env.open_db(b"meta", create=False)) as txn:
            found = int.from_bytes(txn.get(b"format") or b"")
        if found > FORMAT:
            raise StoreError(f"{self.path} has format {found}, from a later release; this one reads format {FORMAT}")
        if not found:
            raise DamagedStore(self.path, "it has no format number")
        self._dbs = {name: self._env.open_db(name.encode(), create=False) for name in _TABLES}
        return found

    @contextmanager
    def _file_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"cannot use {self.path}: {reason(error)}") from None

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
        self.damage = DamagedStore(self.path, self._cause(error))
        return self.damage

    def _cause(self, error: BaseException) -> str:
        return str(error).removeprefix(f"{self._alias}: ")

    def _translated(self, error: lmdb.Error) -> StoreError:
        """LMDB reports a short write as an I/O error."""
        is_full = isinstance(error, lmdb.DiskError) or room.free_on_disk(self.path) < 1 << 16
        if is_full and not isinstance(error, lmdb.MemoryError):
            return self._disk_is_full()
        if isinstance(error, lmdb.ReadonlyError) and (flaw := readers.why_unusable(f"{self.path}-lock")):
            return flaw
        return StoreError(f"cannot use {self.path}: {self._cause(error)}")

    def _disk_is_full(self) -> StoreFull:
        return StoreFull(f"cannot use {self.path}: the disk is full")

    def read(self) -> Txn:
        """Close it soon: while it is open, freed pages are not used again."""
        if self._shown is not None:
            return self._shown.share()
        return self._begin() if self._pinned is None else self.advance(self._pinned)

    @contextmanager
    def showing_last_commit(self) -> Iterator[None]:
        """Within the block, `read` shows nothing that is committed meanwhile."""
        if self._shown is not None:
            yield
            return
        with self.explained():
            shown = self._shown = SharedTxn(self.read(), set())
        try:
            yield
        finally:
            self._shown = None
            shown.close()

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
        self._pinned = PinnedTxn(self._begin().raw, self._dbs, None, self.leases)
        return self._pinned

    def unpin(self) -> None:
        if self._pinned:
            self._pinned.raw.abort()
            self._pinned = None

    def expect_unseen_visitors(self) -> None:
        """Call it before the next write, if another process has written or our views have been ended."""
        if self._visitors:
            self._visitors.start_afresh()

    def has_open_views(self) -> bool:
        """In this process. LMDB lists each slot's process, its thread, and its commit or a dash."""
        slots = (line.split() for line in self._env.readers().splitlines())
        return any(slot[0] == str(os.getpid()) and slot[-1] != "-" for slot in slots)

    def last_commit(self) -> int:
        return self._env.info()["last_txnid"]

    def _begin(self) -> Txn:
        return Txn(self._begin_raw(), self._dbs, self._pages, self.leases)

    def _begin_raw(self) -> "lmdb.Transaction[bytes]":
        while True:
            try:
                raw = self._env.begin()
            except lmdb.MapResizedError:  # The writer has outgrown our map. LMDB maps at least what is in use.
                size = self._env.info()["map_size"]
                self._env.set_mapsize(size + room.map_growth(size))
                continue
            if not self._is_worker or raw.id() <= self.last_commit():
                return raw
            if readers.is_at(self.path, self._file):
                raise StoreLost(f"{self.path} has lost commit {raw.id()}")
            self.reopen()  # That commit is in a compact copy, which has replaced our file.

    def prepare_to_write(self) -> None:
        """Call it before each write. Raises StoreError."""
        if not self._is_writable:
            with self._file_errors():
                os.close(os.open(self.path, os.O_RDWR))
            self._check_in_place()
            self.reopen()
        with self._file_errors(), self.explained():
            self._env.reader_check()  # A killed reader's view would keep freed pages from being used again.
            if self._visitors:
                self._begin_raw().abort()  # Another writer may have outgrown our map.
                self._visitors.protect()

    def recover(self, cause: StoreError) -> None:
        """Call it after a write has failed. If that was its last step, LMDB refuses even to read. Raises StoreLost."""
        try:
            self._env.begin().abort()
        except lmdb.PanicError:
            with suppress(StoreError):
                self._check_in_place()
                self.reopen()
                with self._begin() as txn:  # If the file has a commit that we took for failed, we are out of step.
                    if txn.raw.id() == self.last_commit() == self._last_begun - 1:
                        return
            raise StoreLost(f"a commit was left unfinished: {cause}") from None
        except lmdb.Error:
            pass  # The next read reports it.

    @contextmanager
    def writing(self) -> Iterator[Txn]:
        """Raises StoreError, or lmdb.MapFullError: then `grow` and try again."""
        with self.explained(), self._env.begin(write=True) as raw:
            self._last_begun = raw.id()
            before = (txn := Txn(raw, self._dbs, None, self.leases)).size()
            yield txn
            self._keep_reserve(txn, before)
            self._sync_name()

    def _sync_name(self) -> None:
        """A commit to a file that was just renamed is not safe until its name is on the disk too."""
        if not os.path.samestat(self._named, self._file):
            with self._file_errors():
                sync_folder(os.path.dirname(os.path.realpath(self.path)))
            self._named = self._file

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
        self.expect_unseen_visitors()
        with self.explained():
            try:
                self._env.set_mapsize(size + growth)
                self._map_size = size + growth
            except lmdb.MemoryError:
                self.reopen()
                raise full from None

    def check_usable(self) -> None:
        """Raises StoreError if the file is damaged, cannot be read, or is no longer where the next start will look."""
        with self.explained(), self.read() as txn:
            txn.number(b"format")
        if self.damage:
            raise self.damage.with_traceback(None)
        self._check_in_place()

    def _check_in_place(self) -> None:
        if not readers.is_at(self.path, self._file) and not self._is_being_replaced:
            raise StoreError(f"{self.path} has been removed or replaced")

    @contextmanager
    def being_replaced(self) -> Iterator[None]:
        """Within the block, another file at our path is no fault."""
        self._is_being_replaced = True
        try:
            yield
        finally:
            self._is_being_replaced = False

    def copy_to(self, descriptor: int) -> None:
        """Write one view of the store, without its free pages. Raises OSError if that cannot be written."""
        self.read().close()
        self.copy_pages(descriptor)

    def copy_pages(self, descriptor: int) -> None:
        """As `copy_to`, for the writer. Any thread may call it."""
        try:
            self._env.copyfd(descriptor, compact=True)
        except _DAMAGE as error:
            raise self._damaged(error) from None
        except lmdb.Error as error:
            raise OSError(str(error).rpartition(": ")[2]) from None

    def size(self) -> int:
        return (self._env.info()["last_pgno"] + 1) * self.page_size()

    def page_size(self) -> int:
        return self._page_size

    def read_all(self) -> None:
        """Visit every page. Raises DamagedStore, though on some kinds of damage LMDB aborts the process instead."""
        with self.explained(), self._env.begin(buffers=True) as txn:
            for name, db in self._dbs.items():
                if sum(1 for _ in txn.cursor(db)) != txn.stat(db)["entries"]:
                    raise DamagedStore(self.path, f"rows of the table {name} are missing")
        with self.explained(), open(os.devnull, "wb") as nowhere:
            self._env.copyfd(nowhere.fileno(), compact=True)  # This reads long values and the list of free pages.

    def close(self) -> None:
        self._opened.close()
        if self.table:
            self.table.close()
            self.table = None


def _first_map_size(wanted: int) -> int:
    """Under a cap on address space the map starts small, since one that only just fits would leave no heap."""
    while wanted > _SMALLEST_MAP and not room.can_map(2 * wanted + room.HEAP_RESERVE):
        wanted //= 8
    return wanted


def examine() -> None:
    """The program that `examination.is_damaged` runs. Its argument is the state folder."""
    from secondaryd.store.lmdb.examination import DAMAGED, ID_TAKEN

    try:
        Database(sys.argv[1], readonly=True, check_length=False).read_all()
    except DamagedStore:
        raise SystemExit(DAMAGED) from None
    except ProcessIdTaken:
        raise SystemExit(ID_TAKEN) from None
