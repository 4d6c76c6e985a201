"""Memory that main and the workers share: counters, flags, renewed deadlines, and tables for limiting rates."""

import mmap
import os

from secondaryd.answer import zone_counts
from secondaryd.answer.codes import COUNTERS
from secondaryd.answer.ratelimit import SLOTS
from secondaryd.runtime.memfd import memory_file
from secondaryd.store import leases
from secondaryd.worker import strangers

MAX_ROWS = 1024
_BACKLOG = 1
_TAPPING = 2
_FIRST_ROW = 8
_TABLE = _FIRST_ROW + MAX_ROWS * COUNTERS
_ALIGNMENT = 1 << 16  # For mmap, whatever the size of a page
_KNOWN_HOSTS = -(-8 * (_TABLE + SLOTS) // _ALIGNMENT) * _ALIGNMENT
_LEASES = _KNOWN_HOSTS + strangers.TABLE_BYTES
_ZONE_COUNTS = _LEASES + -(-leases.SIZE // _ALIGNMENT) * _ALIGNMENT
_ZONE_COUNTS_SIZE = -(-8 * zone_counts.WORDS // _ALIGNMENT) * _ALIGNMENT


class SharedCounters:
    """Pages that nobody touches take no memory. Each row of counters has one writer; row 0 is main's."""

    def __init__(self, fd: int | None = None) -> None:
        self.fd = memory_file("secondaryd") if fd is None else fd
        if fd is None:
            os.ftruncate(self.fd, _ZONE_COUNTS)
        self._words = memoryview(mmap.mmap(self.fd, 8 * (_TABLE + SLOTS))).cast("q")
        self.commits = self._words[:1]
        self.tapping = self._words[_TAPPING:][:1]
        self.rates = self._words[_TABLE:]
        self.leases = leases.Leases(mmap.mmap(self.fd, leases.SIZE, offset=_LEASES))
        self._rows = 1

    def count_commit(self) -> None:
        self.commits[0] += 1

    def report_backlog(self) -> None:
        """A worker found more queries waiting than it takes at once."""
        self._words[_BACKLOG] = 1

    def take_backlog(self) -> bool:
        """Whether any has done so since the last call."""
        reported, self._words[_BACKLOG] = self._words[_BACKLOG], 0
        return bool(reported)

    def row(self, number: int) -> memoryview:
        self._rows = max(self._rows, number + 1)
        return self._words[_FIRST_ROW + number * COUNTERS :][:COUNTERS]

    def switch_tap(self, is_on: bool) -> None:
        """Say whether the workers should send main copies of their traffic."""
        self.tapping[0] = is_on

    def zone_counts(self, row: int, secret: bytes) -> zone_counts.ZoneCounts:
        """Those of one row. Main must ask before the row's worker does, so that only main ever grows the file."""
        start = _ZONE_COUNTS + row * _ZONE_COUNTS_SIZE
        if os.fstat(self.fd).st_size < start + _ZONE_COUNTS_SIZE:
            os.ftruncate(self.fd, start + _ZONE_COUNTS_SIZE)
        return zone_counts.ZoneCounts(memoryview(mmap.mmap(self.fd, _ZONE_COUNTS_SIZE, offset=start)).cast("q"), secret)

    def known_hosts(self, secret: bytes) -> strangers.KnownHosts:
        return strangers.KnownHosts(memoryview(mmap.mmap(self.fd, strangers.TABLE_BYTES, offset=_KNOWN_HOSTS)), secret)

    def totals(self) -> list[int]:
        """Over the rows that have been handed out."""
        return [sum(column) for column in zip(*map(self.row, range(self._rows)), strict=True)]
