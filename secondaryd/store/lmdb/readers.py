"""How the writer learns which pages are still being read.

The daemon's processes use LMDB's table of readers. Every view writes to that table through a map, and on a disk such
a write blocks while the file system is frozen, and is fatal when a copy-on-write one is full. So it is kept in memory.

Any other process, such as `backup`, is a *visitor*. It has no table, and holds a shared lock on the store's file.
While there is one, the writer keeps a view open on its behalf.

Releases up to 0.2.0 know only the table on the disk. Whoever finds that one in use, uses it too.
"""

import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import lmdb

from secondaryd.runtime.memfd import memory_file
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb import room

MAX_READERS = 8192
SUFFIX = "-lock"  # LMDB looks for the table under the store's name with this added.
_SLOT_SIZE = 64
_SLOT = struct.Struct("@Ni")  # A slot begins with the commit that is being read, and the process.
_FIRST_COMMIT = struct.pack("@N", 1)
_FLOCK = struct.Struct("@hhqqi4x")


class ReaderTable:
    """Keep it open while the store is: closing any descriptor of the table ends the process's locks on it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    @classmethod
    def for_writer(cls, store: str) -> "ReaderTable":
        """In memory, unless the one on the disk is in use or no link can be made. Raises OSError or StoreError."""
        if not is_disk_table_in_use(store):
            table = cls(memory_file("readers"))
            with suppress(OSError), table.path_to(store, table.descriptor) as path:
                os.stat(path + SUFFIX)
                return table
            table.close()
        make_disk_table(store)
        if flaw := why_unusable(store + SUFFIX):
            raise flaw
        room.allocate_once(store + SUFFIX, MAX_READERS * _SLOT_SIZE)  # A mapped page with no block means SIGBUS.
        return cls(os.open(store + SUFFIX, os.O_RDWR | os.O_CREAT, 0o600))

    @contextmanager
    def path_to(self, store: str, file: int) -> Iterator[str]:
        """A name of the store, which is open as `file`, under which LMDB finds this table. Raises OSError."""
        if is_at(store + SUFFIX, os.fstat(self.descriptor)):
            yield store
            return
        with ExitStack() as stack:
            folder = _private_folder()
            stack.callback(os.rmdir, folder)
            path = os.path.join(folder, "store")
            for link, target in (path, file), (path + SUFFIX, self.descriptor):
                os.symlink(f"/proc/self/fd/{target}", link)
                stack.callback(os.unlink, link)
            yield path

    def backdate(self, commit: int) -> None:
        """Make this process's views of a commit keep the pages of every earlier commit too."""
        table = os.pread(self.descriptor, os.fstat(self.descriptor).st_size, 0)
        ours = _SLOT.pack(commit, os.getpid())
        for start in range(0, len(table), _SLOT_SIZE):
            if table.startswith(ours, start):
                os.pwrite(self.descriptor, _FIRST_COMMIT, start)

    def close(self) -> None:
        os.close(self.descriptor)


class Visitors:
    """The writer's care for them. `file` is its descriptor of the store."""

    def __init__(self, env: lmdb.Environment, file: int, table: ReaderTable) -> None:
        self._env = env
        self._file = file
        self._table = table
        self._view: lmdb.Transaction[bytes] | None = None
        self._has_watched = False

    def protect(self) -> None:
        """Call it before each write.

        A visitor that came since the last call reads one of the last two commits, and a view of the last keeps the
        pages of both. But one that came while another process was the writer may be reading any commit.
        """
        if not self._are_present():
            self.start_afresh()
        elif self._view is None:
            view = self._env.begin()
            if not self._has_watched:
                self._table.backdate(view.id())
            self._view = view
        self._has_watched = True

    def start_afresh(self) -> None:
        """Say that our view is lost, or that another process may write before we next do."""
        if self._view is not None:
            self._view.abort()
        self._view = None
        self._has_watched = False

    def _are_present(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(self._file, fcntl.LOCK_UN)
        return False


def visit(file: int) -> None:
    """Be a visitor until this descriptor of the store is closed."""
    fcntl.flock(file, fcntl.LOCK_SH)


def is_disk_table_in_use(store: str) -> bool:
    """Each process that uses it has a lock on its first byte."""
    try:
        with open(store + SUFFIX, "rb") as file:
            found = fcntl.fcntl(file, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 1, 0))
    except OSError:
        return False
    return bool(_FLOCK.unpack(found)[0] != fcntl.F_UNLCK)


def make_disk_table(store: str) -> None:
    """If root makes it, the daemon's user must still be able to use it."""
    with suppress(OSError):  # It is there already, or the disk is read-only and LMDB does without.
        descriptor = os.open(store + SUFFIX, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            owner = os.stat(store)
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
        finally:
            os.close(descriptor)


def why_unusable(table: str) -> StoreError | None:
    """LMDB reports a fault of either file under the store's name."""
    if os.path.exists(table) and not os.access(table, os.R_OK | os.W_OK):
        return StoreError(f"cannot use {table}: permission denied; give it to the owner of the store")
    return None


def is_at(path: str, file: os.stat_result) -> bool:
    try:
        return os.path.samestat(os.stat(path), file)
    except OSError:
        return False


def _private_folder() -> str:
    name = f"secondaryd-{os.urandom(8).hex()}"
    with suppress(OSError):
        os.mkdir(f"/dev/shm/{name}", 0o700)
        return f"/dev/shm/{name}"
    folder = os.path.join(os.environ.get("TMPDIR", "/tmp"), name)
    os.mkdir(folder, 0o700)
    return folder
