"""How much further the store can grow, on the disk and in the address space.

LMDB copies each page that it changes, so even deleting needs room. A commit that makes the store larger must
therefore leave a reserve, which the file system has set aside for the file so that no other program can take it.
"""

import _thread
import errno
import mmap
import os
import resource
import sys
from contextlib import closing, suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # A worker starts sooner without it.
    import ctypes

LEAST_RESERVE = 256 << 10  # A hold or a queued flush adds a little too, and may use the reserve down to this.
RESERVE = 1 << 20  # A zone's data must leave this much.
LARGE_RESERVE = 4 << 20  # A large transfer stops sooner, so that the changes to other zones still fit.
HEAP_RESERVE = 48 << 20  # Under a cap on address space, the map leaves this much to the rest of the process.
_LEAST_GROWTH = 1 << 20
_PROT_NONE, _FALLOC_FL_KEEP_SIZE = 0, 1
_M_ARENA_MAX = -8
_SMALL_STACK = 1 << 20


@cache
def _libc() -> "ctypes.CDLL":
    import ctypes

    return ctypes.CDLL(None, use_errno=True)


def _is_glibc() -> bool:
    return hasattr(_libc(), "malloc_trim")


def _fallocate(descriptor: int, mode: int, offset: int, length: int) -> int:
    """Returns the error's number, or 0."""
    import ctypes

    fallocate = getattr(_libc(), "fallocate64", None) or _libc().fallocate
    return ctypes.get_errno() if fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)) else 0


class Allocation:
    """The disk blocks that are set aside for a file, from its start. The file's length does not show them."""

    def __init__(self, path: str) -> None:
        self._descriptor: int | None = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._size = 0

    def extend_to(self, size: int) -> bool:
        """Returns whether the file has room for so many bytes. Some file systems can only say what is free now."""
        if size <= self._size:
            return True
        assert self._descriptor is not None
        for wanted in size + size // 64, size:  # With a little more, most commits need no system call.
            if not (error := self._allocate(self._descriptor, wanted)):
                return True
        file = os.fstat(self._descriptor)
        free = 0 if error in (errno.ENOSPC, errno.EDQUOT) else free_on_disk(self._descriptor)
        return max(file.st_size, file.st_blocks * 512) + free >= size

    def _allocate(self, descriptor: int, size: int) -> int:
        """Returns the error's number, or 0. posix_fallocate would lengthen the file, and so hide that it was cut."""
        if error := _fallocate(descriptor, _FALLOC_FL_KEEP_SIZE, self._size, size - self._size):
            return error
        self._size = size
        return 0

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def allocate_once(path: str, size: int) -> None:
    """As far as that is possible. It ends the process's POSIX locks on the file, so call it before taking any."""
    with suppress(OSError), closing(Allocation(path)) as allocation:
        allocation.extend_to(size)


def free_on_disk(file: str | int) -> int:
    """The free bytes of the disk that a file is on. Unknown is plenty."""
    try:
        space = os.statvfs(file)
    except OSError:
        return sys.maxsize
    free = space.f_bavail if os.geteuid() else space.f_bfree
    return free * space.f_frsize if space.f_blocks else sys.maxsize


def can_map(size: int) -> bool:
    try:
        mmap.mmap(-1, size, mmap.MAP_PRIVATE, _PROT_NONE).close()
    except OSError:
        return False
    return True


def map_growth(map_size: int) -> int:
    """By how much a map can be made larger: by its own size if possible, or else by less, or by 0."""
    growth = max(map_size, _LEAST_GROWTH)
    while growth >= _LEAST_GROWTH:
        if can_map(growth + HEAP_RESERVE):
            return growth - growth % mmap.PAGESIZE
        growth //= 2
    return 0


def keep_threads_small() -> None:
    """Each would take 8 MiB of address space for its stack, and 64 for a heap. Under a cap, the map needs them more."""
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        _thread.stack_size(_SMALL_STACK)
        if _is_glibc():
            _libc().mallopt(_M_ARENA_MAX, 1)


def release_heap() -> None:
    """Give the system back the memory that large transfers and commits have used and freed."""
    if _is_glibc():
        _libc().malloc_trim(None)  # A size of 0, as wide as a pointer
