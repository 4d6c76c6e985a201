"""Renewed deadlines, in memory that the main process writes and the workers read. A renewal needs no disk.

It is a hash table by version id. It has two halves, so that it can be rebuilt in one while the other is being read.
The first word says which half is in use and how large it is. Pages that nobody has touched take no memory.
"""

import mmap

FEWEST_BITS = 8
MOST_BITS = 20
_HALF = 2 << MOST_BITS  # In words: a version and a deadline for each slot
_FIRST_SLOT = 8
SIZE = 8 * (_FIRST_SLOT + 2 * _HALF)


class Leases:
    """A version that has no lease has the deadline 0. `memory` has SIZE bytes, which are zero at first."""

    def __init__(self, memory: mmap.mmap | None = None) -> None:
        view = memoryview(mmap.mmap(-1, SIZE) if memory is None else memory)
        self._words = view.cast("q")
        self._times = view.cast("d")
        self._used = 0

    def deadline_of(self, version: int) -> float:
        while True:
            layout = self._words[0]
            at = self._slot_of(layout, version)
            deadline = self._times[at + 1] if self._words[at] == version else 0.0
            if self._words[0] == layout:
                return deadline

    def grant(self, version: int, deadline: float) -> bool:
        """Returns False, having done nothing, if the table is full."""
        at = self._slot_of(self._words[0], version)
        if self._words[at] != version:
            if 4 * self._used >= 3 << _bits(self._words[0]):
                if not self._rebuild():
                    return False
                at = self._slot_of(self._words[0], version)
            self._used += 1
        self._times[at + 1] = deadline
        self._words[at] = version
        return True

    def end(self, version: int) -> None:
        """The version is no longer served. Its slot is freed by the next rebuilding."""
        at = self._slot_of(self._words[0], version)
        if self._words[at] == version:
            self._times[at + 1] = 0.0

    def _slot_of(self, layout: int, version: int) -> int:
        """The slot that has the version, or else the empty one where it would go."""
        start = _start(layout)
        mask = (1 << _bits(layout)) - 1
        slot = (version & 0xFFFFFFFF) * 0x61C88647 >> 11 & mask
        for _ in range(mask):
            found = self._words[start + 2 * slot]
            if found == version or found == 0:
                break
            slot = slot + 1 & mask
        return start + 2 * slot

    def _rebuild(self) -> bool:
        old = self._words[0]
        start = _start(old)
        live = 0
        for slot in range(1 << _bits(old)):
            if self._times[start + 2 * slot + 1] != 0.0:
                live += 1
        bits = FEWEST_BITS
        while 2 * live > 1 << bits:
            bits += 1
        if bits > MOST_BITS:
            return False
        fresh = (old >> 8) + 1 << 8 | bits - FEWEST_BITS
        for at in range(_start(fresh), _start(fresh) + (2 << bits)):
            self._words[at] = 0
        for slot in range(1 << _bits(old)):
            if self._times[start + 2 * slot + 1] != 0.0:
                at = self._slot_of(fresh, self._words[start + 2 * slot])
                self._words[at] = self._words[start + 2 * slot]
                self._times[at + 1] = self._times[start + 2 * slot + 1]
        self._used = live
        self._words[0] = fresh
        return True


def _bits(layout: int) -> int:
    return FEWEST_BITS + (layout & 0xFF)


def _start(layout: int) -> int:
    return _FIRST_SLOT + (layout >> 8 & 1) * _HALF
