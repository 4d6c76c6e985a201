# cython: wraparound=False
"""A bounded cursor over one DNS message."""

from secondaryd.wire.octets import cut, freeze, matches, paste
from secondaryd.wire.rdata import first_name, names_in
from secondaryd.wire.record import Malformed, Record


class Reader:
    """Raises Malformed rather than read past the end.

    `advance` leaves a record in the attributes, so that a transfer makes no object for it.
    """

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data = data
        self.at = at
        self.owner = b""
        self.rtype = 0
        self.rclass = 0
        self.ttl = 0
        self.rdata = b""
        self._scratch = bytearray(2 * 255)

    def remaining(self) -> int:
        return len(self.data) - self.at

    def skip(self, count: int) -> int:
        """Move on, and return the offset from before."""
        start = self.at
        if start + count > len(self.data):
            raise Malformed("the message is cut short")
        self.at = start + count
        return start

    def take(self, count: int) -> bytes:
        start = self.skip(count)
        return cut(self.data, start, start + count)

    def u16(self) -> int:
        at = self.skip(2)
        return self.data[at] << 8 | self.data[at + 1]

    def u32(self) -> int:
        high = self.u16()
        return high << 16 | self.u16()

    def name(self) -> bytes:
        return freeze(self._scratch, 0, self._unpack_name(0))

    def _unpack_name(self, out: int) -> int:
        """Write the next name at `_scratch[out:]`, and return where it ends. Pointers must lead back, so none loops."""
        data = self.data
        end = len(data)
        start = at = self.at
        limit = out + 255
        jumps = 0
        while at < end and data[at]:
            length = data[at]
            if length < 64:
                at += length + 1
                continue
            if length < 192 or at + 1 >= end:
                raise Malformed("bad label in a name")
            if not jumps:
                self.at = at + 2
            out = self._copy(out, limit, start, at)
            at = (length & 63) << 8 | data[at + 1]
            jumps += 1
            if at >= start or jumps > 127:
                raise Malformed("bad compression pointer")
            start = at
        if at >= end:
            raise Malformed("a name is cut short")
        if not jumps:
            self.at = at + 1
        return self._copy(out, limit, start, at + 1)

    def _copy(self, out: int, limit: int, start: int, end: int) -> int:
        if out + end - start > limit:
            raise Malformed("a name is longer than 255 bytes")
        return paste(self._scratch, out, self.data, start, end)

    def advance(self) -> None:
        size = self._unpack_name(0)
        if size != len(self.owner) or not matches(self._scratch, 0, self.owner, 0, size):
            self.owner = freeze(self._scratch, 0, size)
        self.rtype = self.u16()
        self.rclass = self.u16()
        self.ttl = self.u32()
        start = self.skip(self.u16())
        end = self.at
        self.rdata = self._expanded(start, end) if names_in(self.rtype) else cut(self.data, start, end)
        self.at = end

    def record(self) -> Record:
        self.advance()
        return Record(self.owner, self.rtype, self.ttl, self.rdata, self.rclass)

    def _expanded(self, start: int, end: int) -> bytes:
        """RDATA without pointers. Odd RDATA that has none is kept as it is."""
        data = self.data
        at = first_name(self.rtype, data, start, end)
        if not self._has_pointer(at, end):
            return cut(data, start, end)
        size = 0
        self.at = at
        for _ in range(names_in(self.rtype)):
            size = self._unpack_name(size)
            if self.at > end:
                raise Malformed("a name runs past its record")
        rdata = freeze(self._scratch, 0, size)
        if at > start or self.at < end:
            rdata = cut(data, start, at) + rdata + cut(data, self.at, end)
        if len(rdata) > 65535:
            raise Malformed("a record is too long")
        return rdata

    def _has_pointer(self, at: int, end: int) -> bool:
        names = names_in(self.rtype)
        while names and at + 1 < end:
            length = self.data[at]
            if length > 63:
                return length >= 192
            if length == 0:
                names -= 1
            at += length + 1
        return False
