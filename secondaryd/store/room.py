"""How much further the store can grow, on the disk and in the address space."""

import mmap
import os
import sys

RESERVE = 1 << 20  # LMDB copies each page that it changes, so even deleting needs room. New data must leave this much.
LARGE_RESERVE = 4 << 20  # A large transfer stops sooner, so that the changes to other zones still fit.
HEAP_RESERVE = 48 << 20  # Under a cap on address space, the map leaves this much to the rest of the process.
_LEAST_GROWTH = 1 << 20
_PROT_NONE = 0


def on_disk(path: str, *, with_file: bool = False) -> int:
    """The free bytes of the disk that a file is on, perhaps with those that it takes up. Unknown is plenty."""
    try:
        space, size = os.statvfs(path), os.path.getsize(path) if with_file else 0
    except OSError:
        return sys.maxsize
    free = space.f_bavail if os.geteuid() else space.f_bfree
    return free * space.f_frsize + size if space.f_blocks else sys.maxsize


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
