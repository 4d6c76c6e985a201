"""Server cookies (RFC 7873), in the form that servers of different makes can share (RFC 9018)."""

from secondaryd.wire.constants import OPTION_COOKIE
from secondaryd.wire.siphash import SipHash
from secondaryd.wire.writer import Writer

_SIZE = 24
_LIFETIME = 3600
_FUTURE = 300


class Cookies:
    """In each method the client's COOKIE option begins at `packet[at]`, and `now` is seconds since 1970.

    Cookies made with the `spare` secret are valid too, so that a secret can be changed in stages (RFC 9018 §5).
    """

    def __init__(self, secret: bytes, spare: bytes = b"") -> None:
        self._hash = SipHash(secret)
        self._spare = SipHash(spare) if spare else None
        self._input = bytearray(32)

    def is_valid(self, packet: bytes, at: int, size: int, source: bytes, now: int) -> bool:
        if size != _SIZE or packet[at + 8] != 1:
            return False
        made = 0
        for i in range(16):
            self._input[i] = packet[at + i]
            made = (made << 8 | packet[at + i]) & 0xFFFFFFFF
        if now + _FUTURE - made & 0xFFFFFFFF > _LIFETIME + _FUTURE:
            return False
        given = 0
        for i in range(8):
            given = given << 8 | packet[at + 23 - i]
        if given == self._digest(self._hash, source):
            return True
        return self._spare is not None and given == self._digest(self._spare, source)

    def write(self, writer: Writer, packet: bytes, at: int, source: bytes, now: int) -> None:
        """Append the option, with the client's cookie and a fresh one of ours."""
        writer.u16(OPTION_COOKIE)
        writer.u16(_SIZE)
        start = writer.size
        writer.put(packet, at, at + 8)
        writer.u32(1 << 24)
        writer.u32(now & 0xFFFFFFFF)
        for i in range(16):
            self._input[i] = writer.buffer[start + i]
        digest = self._digest(self._hash, source)
        for i in range(8):
            writer.u8(digest >> 8 * i & 0xFF)

    def _digest(self, keyed: SipHash, source: bytes) -> int:
        size = min(len(source), 16)  # Another server would not know a link-local client's interface.
        for i in range(size):
            self._input[16 + i] = source[i]
        return keyed.of(self._input, 16 + size)
