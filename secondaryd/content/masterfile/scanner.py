# cython: wraparound=False
"""The compiled path for ordinary records: printable ASCII, with escapes only within quotes.

It stops before any other entry, and before any that is wrong, and leaves that one to the parser. So it decides
nothing and has no error messages. Names, numbers, addresses and hex are read here, other fields by their layouts.
"""

import re
from array import array
from string import hexdigits

from secondaryd.content.masterfile import fields as f
from secondaryd.content.masterfile.layouts import LAYOUTS, Layout
from secondaryd.content.masterfile.rdata import MAX_RDATA
from secondaryd.wire.constants import IN, SOA
from secondaryd.wire.name import name_end
from secondaryd.wire.octets import cut, freeze, move, paste
from secondaryd.wire.record import Record
from secondaryd.wire.rtypes import NAMES

MAX_WORDS = 256
BATCH_BYTES = 32 << 10
_SHORTEST_RECORD = 1 + 10
_LONGEST_RECORD = 255 + 10 + MAX_RDATA
_NAME = 5  # The kinds 1, 2 and 4 are numbers of that many bytes.
_IPV4 = 6
_IPV6 = 7
_KNOWN_TYPES = 61
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_KINDS = {
    f.NAME: _NAME,
    f.IPV4: _IPV4,
    f.IPV6: _IPV6,
    f.U8: 1,
    f.ALGORITHM: 1,
    f.DIGEST_TYPE: 1,
    f.U16: 2,
    f.U32: 4,
    f.PERIOD: 4,
}
_HEX_VALUES = [int(chr(byte), 16) if chr(byte) in hexdigits else 255 for byte in range(256)]
_IS_BARE = [32 < byte < 127 and byte not in b'"();\\' for byte in range(256)]
_new_tuple = tuple.__new__  # A named tuple's own constructor is not compiled.


class Context:
    """What earlier entries have set. `owner_word` is how `owner` was spelled under this origin, if it was."""

    def __init__(self, origin: bytes, default_ttl: int | None) -> None:
        self.origin = origin
        self.owner = b""
        self.owner_word = ""
        self.default_ttl = self.last_ttl = default_ttl


class _Form:
    """A layout, with the kind of each field; 0 where the field's own parser is needed."""

    def __init__(self, rtype: int, layout: Layout) -> None:
        self.rtype = rtype
        self.kinds = bytes([_KINDS.get(field, 0) for field in layout.fields])
        self.parsers = [field.parse for field in layout.fields]
        self.ends_in_hex = layout.tail in (f.HEX, f.DIGEST)
        self.parse_tail = layout.tail.parse if layout.tail else None


_FORMS = {NAMES[rtype]: _Form(rtype, layout) for rtype, layout in LAYOUTS.items() if rtype != SOA}
_FORMS.update({name.lower(): form for name, form in _FORMS.items()})


class Scanner:
    """After `scan`, `at` and `line` say where it stopped, and `lines` has the line of each record."""

    def __init__(self, context: Context) -> None:
        self.at = self.line = 0
        self.lines = array("l")
        self._all_lines = array("l", [0]) * (BATCH_BYTES // _SHORTEST_RECORD + 1)
        self._context = context
        self._text = ""
        self._data = b""  # The same text, a byte for each character, which is quicker to index.
        self._buffer = bytearray(BATCH_BYTES + _LONGEST_RECORD)
        self._owner_at = self._owner_end = 0  # Of the last record in the buffer
        self._starts = [0] * 256
        self._ends = [0] * 256
        self._count = self._line_ends = 0
        self._type_words = [0] * 61  # Those that have come, each as a number, so that no text need be made of them
        self._type_forms: list[_Form | None] = [None] * _KNOWN_TYPES

    def scan(self, text: str, at: int, line: int) -> bytes:
        """Read from `text[at:]`, which begins the line numbered `line`. Returns records for `records_in`."""
        if text is not self._text:
            self._text = text
            self._data = (text if text.isascii() else _NOT_ASCII.sub("\x7f", text)).encode("ascii")
        data = self._data
        lines = self._all_lines
        size = count = 0
        while size < BATCH_BYTES:
            end = self._split(at)
            if end < 0:
                break
            if self._count:
                record_end = self._record(size, data[at] in b" \t", self._starts[0] == at)
                if record_end < 0:
                    break
                size = record_end
                lines[count] = line
                count += 1
            at = end
            line += self._line_ends
        self.lines = self._all_lines[:count]
        self.at = at
        self.line = line
        if size:
            self._context.owner = freeze(self._buffer, self._owner_at, self._owner_end)
            self._context.owner_word = ""
        return freeze(self._buffer, 0, size)

    def _split(self, at: int) -> int:
        """Find the words of one entry, and return where it ends; -1 if it is not ordinary, or not whole."""
        text = self._text
        data = self._data
        depth = self._count = self._line_ends = 0
        while 0 <= at < len(data) and depth >= 0:
            char = data[at]
            if char == ord("\n"):
                self._line_ends += 1
                if not depth:
                    return at + 1
            elif char == ord(";"):
                if text.startswith(";;", at) or text.startswith("; Transfer", at):  # What dig says of a transfer.
                    return -1
                at = text.find("\n", at)
                continue
            elif char in b"()":
                depth += 1 if char == ord("(") else -1
            elif char not in b" \t":
                at = self._word(at)
                continue
            at += 1
        return -1

    def _word(self, start: int) -> int:
        """Note the word that begins here, and return where it ends; -1 if it is not ordinary."""
        data = self._data
        at = _string_end(data, start + 1) if data[start] == ord('"') else _bare_end(data, start)
        if at < 0 or at >= len(data) or data[at] not in b" \t\n;()" or self._count == MAX_WORDS:
            return -1
        self._starts[self._count] = start
        self._ends[self._count] = at
        self._count += 1
        return at

    def _slice(self, index: int) -> str:
        return self._text[self._starts[index] : self._ends[index]]

    def _record(self, size: int, is_indented: bool, has_owner: bool) -> int:
        """Write the entry at `size` in the buffer, and return where it ends; -1 if it is not ordinary."""
        context = self._context
        if has_owner:
            at = -1 if self._data[self._starts[0]] in b"$[#/" else self._name(0, size)
        else:
            at = self._repeat_owner(size) if is_indented else -1
        if at <= size:
            return -1
        index = 1 if has_owner else 0
        stated = -1
        while index < self._count:
            if stated < 0 and self._data[self._starts[index]] in b"0123456789":
                stated = self._number(index, 4)
                if stated < 0:
                    return -1
            elif not self._is_class(index):
                break
            index += 1
        implied = context.last_ttl if context.default_ttl is None else context.default_ttl
        ttl = stated if stated >= 0 or implied is None else implied
        form = self._form(index) if index < self._count else None
        if form is None or ttl < 0:
            return -1
        try:
            end = self._rdata(form, index + 1, at + 10)
        except ValueError:
            return -1
        if not 0 <= end - at - 10 <= MAX_RDATA:
            return -1
        self._put(form.rtype << 16 | IN, 4, at)
        self._put(ttl << 16 | end - at - 10, 6, at + 4)
        self._owner_at = size
        self._owner_end = at
        if stated >= 0:
            context.last_ttl = stated
        return end

    def _repeat_owner(self, size: int) -> int:
        if size:
            return move(self._buffer, size, self._buffer, self._owner_at, self._owner_end)
        return paste(self._buffer, size, self._context.owner, 0, len(self._context.owner))

    def _put(self, value: int, width: int, size: int) -> int:
        buffer = self._buffer
        for at in range(width):
            buffer[size + at] = value >> 8 * (width - 1 - at) & 0xFF
        return size + width

    def _form(self, index: int) -> _Form | None:
        if self._ends[index] - self._starts[index] > 8:
            return _FORMS.get(self._slice(index))
        word = 0
        for at in range(self._starts[index], self._ends[index]):
            word = word << 7 | self._data[at]
        slot = word % _KNOWN_TYPES
        if self._type_words[slot] != word:
            self._type_words[slot] = word
            self._type_forms[slot] = _FORMS.get(self._slice(index))
        return self._type_forms[slot]

    def _is_class(self, index: int) -> bool:
        at = self._starts[index]
        return self._ends[index] == at + 2 and self._data[at] in b"Ii" and self._data[at + 1] in b"Nn"

    def _rdata(self, form: _Form, first: int, size: int) -> int:
        """No layout has so many fields that they could overflow the buffer."""
        after = first + len(form.kinds)
        if after > self._count or (after < self._count) != (form.parse_tail is not None):
            return -1
        for index in range(first, after):
            kind = form.kinds[index - first]
            end = self._field(kind, index, size) if kind else -1
            if end < 0:
                piece = form.parsers[index - first](self._slice(index), self._context.origin)
                end = paste(self._buffer, size, piece, 0, len(piece))
            size = end
        end = self._hex(after, size) if form.ends_in_hex and after + 1 == self._count else -1
        if end >= 0:
            return end
        if form.parse_tail is None:
            return size
        rest = form.parse_tail([self._slice(index) for index in range(after, self._count)], self._context.origin)
        return paste(self._buffer, size, rest, 0, len(rest)) if 0 < len(rest) <= len(self._buffer) - size else -1

    def _field(self, kind: int, index: int, size: int) -> int:
        """Write a word at `size` in the buffer, and return where it ends; -1 if it is not plainly of its kind."""
        if kind == _NAME:
            return self._name(index, size)
        if kind == _IPV6:
            return self._ipv6(index, size)
        if kind == _IPV4:
            return self._ipv4(index, size)
        value = self._number(index, kind)
        return -1 if value < 0 else self._put(value, kind, size)

    def _number(self, index: int, size: int) -> int:
        value = 0
        for at in range(self._starts[index], self._ends[index]):
            digit = self._data[at] - 48
            value = value * 10 + digit
            if not 0 <= digit <= 9 or value >> 8 * size or at - self._starts[index] >= 10:
                return -1
        return value

    def _hex(self, index: int, size: int) -> int:
        start = self._starts[index]
        count = (self._ends[index] - start) // 2
        if start + 2 * count != self._ends[index] or size + count > len(self._buffer):
            return -1
        data = self._data
        buffer = self._buffer
        for at in range(count):
            high = _HEX_VALUES[data[start + 2 * at]]
            low = _HEX_VALUES[data[start + 2 * at + 1]]
            if high | low > 15:
                return -1
            buffer[size + at] = high << 4 | low
        return size + count

    def _ipv4(self, index: int, size: int) -> int:
        dots = 0
        value = -1
        for at in range(self._starts[index], self._ends[index]):
            digit = self._data[at] - 48
            if digit == -2 and value >= 0 and dots < 3:
                dots += 1
                value = -1
            elif 0 <= digit <= 9 and value != 0 and max(value, 0) * 10 + digit <= 255:
                value = max(value, 0) * 10 + digit
                self._buffer[size + dots] = value
            else:
                return -1
        return size + 4 if dots == 3 and value >= 0 else -1

    def _ipv6(self, index: int, size: int) -> int:
        """One that ends in an IPv4 address is left to its field."""
        data = self._data
        buffer = self._buffer
        at = self._starts[index]
        end = self._ends[index]
        out = size
        gap = -1
        if data[at] == ord(":") and data[at + 1] == ord(":"):
            gap = size
            at += 2
        while at < end:
            start = at
            value = 0
            while at < end and at - start < 4 and _HEX_VALUES[data[at]] < 16:
                value = value << 4 | _HEX_VALUES[data[at]]
                at += 1
            if at == start or out == size + 16 or (at < end and (data[at] != ord(":") or at + 1 == end)):
                return -1
            buffer[out] = value >> 8
            buffer[out + 1] = value & 0xFF
            out += 2
            at += 1
            if at < end and data[at] == ord(":") and gap < 0:
                gap = out
                at += 1
        missing = size + 16 - out
        if (gap >= 0) != (missing > 0):
            return -1
        if missing:
            for at in range(size + 15, gap - 1, -1):
                buffer[at] = buffer[at - missing] if at - missing >= gap else 0
        return size + 16

    def _name(self, index: int, size: int) -> int:
        data = self._data
        buffer = self._buffer
        origin = self._context.origin
        start = self._starts[index]
        end = self._ends[index]
        if end - start == 1 and data[start] == ord("@"):
            return paste(buffer, size, origin, 0, len(origin))
        if end - start > 254 or data[start] == ord('"'):
            return -1
        label = size
        out = size + 1
        for at in range(start, end):
            char = data[at]
            if char != ord("."):
                buffer[out] = char
            elif 1 < out - label <= 64:
                buffer[label] = out - label - 1
                label = out
            else:
                return -1
            out += 1
        if out - label > 64 or out - size + (len(origin) if out - label > 1 else 0) > 255:
            return -1
        buffer[label] = out - label - 1
        return paste(buffer, out, origin, 0, len(origin)) if out - label > 1 else out


def records_in(wire: bytes) -> list[Record]:
    """Of records that lie end to end, each as `Record.to_wire` gives it."""
    records = []
    end = 0
    while end < len(wire):
        at = name_end(wire, end, len(wire))
        owner = cut(wire, end, at)
        end = at + 10 + _number_at(wire, at + 8, 2)
        fields = owner, _number_at(wire, at, 2), _number_at(wire, at + 4, 4), cut(wire, at + 10, end), IN
        records.append(_new_tuple(Record, fields))
    return records


def _number_at(data: bytes, start: int, width: int) -> int:
    value = 0
    for at in range(start, start + width):
        value = value << 8 | data[at]
    return value


def _bare_end(data: bytes, at: int) -> int:
    for end in range(at, len(data)):
        if not _IS_BARE[data[end]]:
            return end
    return len(data)


def _string_end(data: bytes, at: int) -> int:
    """The position after the closing quote; -1 if something that is not printable ASCII comes first."""
    is_escaped = False
    while at < len(data) and 32 <= data[at] < 127:
        if data[at] == ord('"') and not is_escaped:
            return at + 1
        is_escaped = data[at] == ord("\\") and not is_escaped
        at += 1
    return -1
