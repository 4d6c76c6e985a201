"""The clock that deadlines are kept on. It counts through suspension and downtime, and never runs backwards.

While the daemon runs it is the kernel's time since boot plus an offset, so setting the wall clock does nothing.
Each commit stores a ClockReading, from which the next start works out how long it was down.
"""

import struct
import time
from typing import NamedTuple

_READING = struct.Struct("!ddd")


class ClockReading(NamedTuple):
    now: float
    wall: float
    uptime: float
    boot_id: bytes

    def to_bytes(self) -> bytes:
        return _READING.pack(self.now, self.wall, self.uptime) + self.boot_id

    @staticmethod
    def from_bytes(data: bytes) -> "ClockReading":
        now, wall, since_boot = _READING.unpack_from(data)
        return ClockReading(now, wall, since_boot, data[_READING.size :])


def resumed(last: ClockReading, wall: float, since_boot: float, boot_id: bytes) -> float:
    """The time at a start. The downtime is taken from the wall clock or the kernel, whichever shows more."""
    by_kernel = since_boot - last.uptime if boot_id == last.boot_id else since_boot
    return last.now + max(wall - last.wall, by_kernel, 0.0)


def uptime() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _boot_id() -> bytes:
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return file.read().strip()
    except OSError:
        return b""


class Clock:
    """The real one. Tests put virtual time in its place."""

    def __init__(self) -> None:
        self.offset = time.time() - uptime()
        self._boot_id = _boot_id()

    def resume(self, last: ClockReading) -> None:
        since_boot = uptime()
        self.offset = resumed(last, time.time(), since_boot, self._boot_id) - since_boot

    def now(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) + self.offset

    def reading(self) -> ClockReading:
        since_boot = uptime()
        return ClockReading(since_boot + self.offset, time.time(), since_boot, self._boot_id)
