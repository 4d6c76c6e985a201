"""Builds one DNS message at a time in a buffer that is used again."""

from array import array

from secondaryd.wire.octets import freeze, matches, paste
from secondaryd.wire.rdata import first_name, is_compressible, names_end

_SLOTS = 4096
_PROBES = 8
_POINTER_RANGE = 0x4000
_ROOM = 2 * 65536 + 1024


class Writer:
    """The buffer has room for one record past the largest message: write it, look at `size`, and `rewind`.

    Compression never changes a name's letter case.
    """

    def __init__(self) -> None:
        self.buffer = bytearray(_ROOM)
        self._bytes = memoryview(self.buffer)  # Compiled code indexes this faster.
        self.size = 0
        # A slot says where a label was last written before a given suffix. It counts only in its own epoch, and
        # is checked against the buffer, so the table is never cleared. Past _PROBES, a collision costs bytes.
        self._slots = array("q", bytes(8 * _SLOTS))
        self._epoch = 1
        self._starts = array("q", bytes(8 * 128))
        self._pointers = array("H", bytes(_POINTER_RANGE))
        self._noted = 0

    def rewind(self, size: int) -> None:
        """Go back to `size` bytes. Later names are not compressed against those written so far."""
        self.size = size
        self._epoch += 1
        self._noted = 0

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
        if not 0 <= value <= 0xFFFF:
            raise ValueError("the number does not fit two bytes")
        self._bytes[at] = value >> 8
        self._bytes[at + 1] = value & 0xFF

    def put(self, data: bytes, start: int, end: int) -> None:
        """Append `data[start:end]`."""
        self.size = paste(self.buffer, self.size, data, start, end)

    def pointer(self, target: int) -> None:
        """Append a compression pointer."""
        if self._noted < len(self._pointers) and self.size < _POINTER_RANGE:
            self._pointers[self._noted] = self.size
            self._noted += 1
        self.u16(0xC000 | target)

    def pointers(self) -> bytes:
        """The offsets, in two bytes each, of the pointers written since `rewind`, as far as pointers reach."""
        offsets = bytearray(2 * self._noted)
        for i in range(self._noted):
            offsets[2 * i], offsets[2 * i + 1] = self._pointers[i] >> 8, self._pointers[i] & 0xFF
        return bytes(offsets)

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
        if known > start:
            self.put(data, start, known)
        if suffix:
            self.pointer(suffix)
        else:
            self.u8(0)
        while count:
            count -= 1
            at = self._starts[count]
            if at + shift >= _POINTER_RANGE:
                break
            self._slots[self._free_slot(self._slot(data, at, suffix))] = self._epoch << 14 | at + shift
            suffix = at + shift
        return end + 1

    def _slot(self, data: bytes, at: int, suffix: int) -> int:
        """Labels that share a suffix mostly differ in their length, or their first, middle or last two bytes."""
        length = data[at]
        mixed = (suffix * 67 + length) * 131 + data[at + 1]
        mixed = (mixed * 131 + data[at + (length + 1 >> 1)]) * 131 + data[at + length - 1]
        mixed = mixed * 131 + data[at + length]
        return (mixed ^ mixed >> 12 ^ mixed >> 24) & _SLOTS - 1

    def _free_slot(self, slot: int) -> int:
        for _ in range(_PROBES - 1):
            if self._slots[slot] >> 14 != self._epoch:
                break
            slot = slot + 1 & _SLOTS - 1
        return slot

    def _find(self, data: bytes, at: int, suffix: int) -> int:
        """Where the label at `data[at]` stands before the name at offset `suffix` (0: the root), or 0."""
        slot = self._slot(data, at, suffix)
        for probe in range(_PROBES):
            entry = self._slots[slot + probe & _SLOTS - 1]
            if entry >> 14 != self._epoch:
                break
            found = entry & _POINTER_RANGE - 1
            after = found + data[at] + 1
            if self._name_at(after) == suffix and matches(self.buffer, found, data, at, at + data[at] + 1):
                return found
        return 0

    def _name_at(self, at: int) -> int:
        """The offset of the first label of the name that is written at `at`; 0 for the root."""
        first = self._bytes[at]
        return (first & 0x3F) << 8 | self._bytes[at + 1] if first >= 0xC0 else at if first else 0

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
                if at > start:
                    self.put(data, start, at)
                while at < stop:
                    at = self.name(data, at)
                start = stop
        if end > start:
            self.put(data, start, end)
        self.set_u16(length_at, self.size - length_at - 2)

    def record(self, owner: bytes, rtype: int, ttl: int, rdata: bytes, rclass: int) -> None:
        """Takes the fields of a Record, in order."""
        self.name(owner, 0)
        self.body(rtype, rclass, ttl, rdata, 0, len(rdata))
