"""Reads a query without making an object for any part but its name."""

from secondaryd.wire.constants import (
    HEADER_SIZE,
    OPT,
    OPTION_COOKIE,
    OPTION_EXPIRE,
    OPTION_FLEET,
    OPTION_KEEPALIVE,
    OPTION_NSID,
    OPTION_PADDING,
    OPTION_ZONEVERSION,
    TSIG,
)
from secondaryd.wire.name import name_end
from secondaryd.wire.octets import freeze

_NAME = bytearray(255)


class Query:
    """The fields of the last packet read. `name` is in lower case, and empty if there is no question.

    `signature_at` is where its TSIG record begins, or 0.
    """

    def __init__(self) -> None:
        self.read(bytes(HEADER_SIZE))

    def read(self, packet: bytes) -> bool:
        """False if the packet is malformed. It must have a whole header. Bytes after its end are ignored."""
        self.flags = u16(packet, 2)
        self.name = b""
        self.qtype = self.qclass = self.payload = self.version = self.cookie_at = self.cookie_size = self._asked = 0
        self.has_edns = self.dnssec = self.asks_fleet = False
        self.signature_at = 0
        at = HEADER_SIZE
        questions = u16(packet, 4)
        if questions == 1:
            end = name_end(packet, at, len(packet) - 4)
            if end < 0:
                return False
            self.name = _lowered(packet, at, end)
            self.qtype = u16(packet, end)
            self.qclass = u16(packet, end + 2)
            at = end + 4
        else:
            for _ in range(questions):
                at = _skip_name(packet, at) + 4
                if at > len(packet):
                    return False
        return self._read_records(packet, at)

    def _read_records(self, packet: bytes, at: int) -> bool:
        additionals = u16(packet, 10)
        left = u16(packet, 6) + u16(packet, 8) + additionals
        while left:
            owner = at
            at = _skip_name(packet, at)
            if at + 10 > len(packet):
                return False
            end = at + 10 + u16(packet, at + 8)
            if end > len(packet):
                return False
            rtype = u16(packet, at)
            if rtype == TSIG:
                if left != 1 or not additionals:
                    return False
                self.signature_at = owner
            elif rtype == OPT and (left > additionals or not self._read_edns(packet, owner, at, end)):
                return False
            at = end
            left -= 1
        return True

    def _read_edns(self, packet: bytes, owner: int, at: int, end: int) -> bool:
        if self.has_edns:
            return False
        self.has_edns = True
        self.payload = u16(packet, at + 2)
        self.version = packet[at + 5]
        self.dnssec = packet[at + 6] >= 128
        at += 10
        while at + 4 <= end and not self.version:
            size = u16(packet, at + 2)
            if at + 4 + size > end or not self._note_option(u16(packet, at), at + 4, size):
                return False
            at += 4 + size
        return packet[owner] == 0 and (at == end or self.version != 0)

    def _note_option(self, code: int, at: int, size: int) -> bool:
        if code == OPTION_COOKIE and not self.cookie_size:
            if size != 8 and not 16 <= size <= 40:  # RFC 7873 §5.2.2
                return False
            self.cookie_at = at
            self.cookie_size = size
        elif code == OPTION_ZONEVERSION and (size or self.asks(code)):  # RFC 9660 §3.2.1
            return False
        elif code in (OPTION_NSID, OPTION_EXPIRE, OPTION_KEEPALIVE, OPTION_PADDING, OPTION_ZONEVERSION):
            self._asked |= 1 << code
        elif code == OPTION_FLEET:
            self.asks_fleet = True
        return True

    def asks(self, option: int) -> bool:
        return self._asked >> option & 1 == 1


def u16(packet: bytes, at: int) -> int:
    return packet[at] << 8 | packet[at + 1]


def _lowered(packet: bytes, start: int, end: int) -> bytes:
    for i in range(start, end):
        byte = packet[i]
        _NAME[i - start] = byte + 32 if 65 <= byte <= 90 else byte
    return freeze(_NAME, 0, end - start)


def _skip_name(packet: bytes, at: int) -> int:
    """The offset after a name that may be compressed; past the packet's end if it is malformed."""
    while at < len(packet) and 0 < packet[at] < 64:
        at += packet[at] + 1
    if at >= len(packet) or 0 < packet[at] < 192:
        return len(packet) + 1
    return at + (2 if packet[at] else 1)
