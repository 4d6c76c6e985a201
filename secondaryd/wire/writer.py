"""Builds one DNS message at a time in a buffer that is used again."""

from array import array

from secondaryd.wire.octets import freeze, matches, paste
from secondaryd.wire.rdata import first_name, is_compressible, names_end

_SLOTS = 4096
_POINTER_RANGE = 0x4000
_ROOM = 2 * 65536 + 1024


class Writer:
    """The buffer has room for one record past the largest message: write it, look at `size`, and `rewind`.

    Compression never changes a name's letter case.
    """

    def __init__(self) -> None:
        self.buffer = bytearray(_ROOM)
        self.size = 0
        # A slot says where a label was last written before a given suffix. It counts only in its own epoch, and
        # is checked against the buffer, so the table is never cleared and a collision costs only bytes.
        self._slots = array("q", bytes(8 * _SLOTS))
        self._epoch = 1
        self._starts = array("q", bytes(8 * 128))

    def rewind(self, size: int) -> None:
        """Go back to `size` bytes. Later names are not compressed against those written so far."""
        self.size = size
        self._epoch += 1

    def to_bytes(self) -> bytes:
        return freeze(self.buffer, 0, self.size)

    def u8(self, value: int) -> None:
        self.buffer[self.size] = value
        self.size += 1

    def u16(self, value: int) -> None:
        self.set_u16(self.size, value)
        self.size += 2

    def u32(self, value: int) -> None:
        self.u16(value >> 16)
        self.u16(value & 0xFFFF)

    def set_u16(self, at: int, value: int) -> None:
        buffer = self.buffer
        buffer[at] = value >> 8
        buffer[at + 1] = value & 0xFF

    def put(self, data: bytes, start: int, end: int) -> None:
        """Append `data[start:end]`."""
        self.size = paste(self.buffer, self.size, data, start, end)

    def name(self, data: bytes, start: int) -> int:
        """Append the name at `data[start:]`, compressed, and return where it ends in `data`."""
        count = 0
        end = start
        while data[end]:
            self._starts[count] = end
            count += 1
            end += data[end] + 1
        suffix = 0
        known = end
        while count:
            found = self._find(data, self._starts[count - 1], suffix)
            if not found:
                break
            suffix = found
            count -= 1
            known = self._starts[count]
        shift = self.size - start
        self.put(data, start, known)
        if suffix:
            self.u16(0xC000 | suffix)
        else:
            self.u8(0)
        while count:
            count -= 1
            at = self._starts[count]
            if at + shift >= _POINTER_RANGE:
                break
            self._slots[self._slot(data, at, suffix)] = self._epoch << 14 | at + shift
            suffix = at + shift
        return end + 1

    def _slot(self, data: bytes, at: int, suffix: int) -> int:
        """Labels that share a suffix mostly differ in their length, or their first, middle or last two bytes."""
        length = data[at]
        mixed = (suffix * 67 + length) * 131 + data[at + 1]
        mixed = (mixed * 131 + data[at + (length + 1 >> 1)]) * 131 + data[at + length - 1]
        mixed = mixed * 131 + data[at + length]
        return (mixed ^ mixed >> 12 ^ mixed >> 24) & _SLOTS - 1

    def _find(self, data: bytes, at: int, suffix: int) -> int:
        """Where the label at `data[at]` stands before the name at offset `suffix` (0: the root), or 0."""
        entry = self._slots[self._slot(data, at, suffix)]
        if entry >> 14 != self._epoch:
            return 0
        buffer = self.buffer
        found = entry & _POINTER_RANGE - 1
        if not matches(buffer, found, data, at, at + data[at] + 1):
            return 0
        after = found + data[at] + 1
        if buffer[after] >= 0xC0:
            return found if (buffer[after] & 0x3F) << 8 | buffer[after + 1] == suffix else 0
        return found if suffix == (after if buffer[after] else 0) else 0

    def body(self, rtype: int, rclass: int, ttl: int, data: bytes, start: int, end: int) -> None:
        """Append all of a record but its owner. Its RDATA is `data[start:end]`."""
        self.u16(rtype)
        self.u16(rclass)
        self.u32(ttl)
        length_at = self.size
        self.size += 2
        if is_compressible(rtype):
            at = first_name(rtype, data, start, end)
            stop = names_end(rtype, data, at, end)
            if stop >= 0:
                self.put(data, start, at)
                while at < stop:
                    at = self.name(data, at)
                start = stop
        self.put(data, start, end)
        self.set_u16(length_at, self.size - length_at - 2)

    def record(self, owner: bytes, rtype: int, ttl: int, rdata: bytes, rclass: int) -> None:
        """Takes the fields of a Record, in order."""
        self.name(owner, 0)
        self.body(rtype, rclass, ttl, rdata, 0, len(rdata))
