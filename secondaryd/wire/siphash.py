"""SipHash-2-4, which RFC 9018 names for DNS cookies.

It runs for each query and each stored record, where a library call would cost more. `siphash.pyx` takes its place.
"""

_MASK = 0xFFFFFFFFFFFFFFFF


class SipHash:
    """Keyed with 16 bytes."""

    def __init__(self, key: bytes) -> None:
        first, second = int.from_bytes(key[:8], "little"), int.from_bytes(key[8:16], "little")
        self._start0, self._start1 = first ^ int.from_bytes(b"somepseu"), second ^ int.from_bytes(b"dorandom")
        self._start2, self._start3 = first ^ int.from_bytes(b"lygenera"), second ^ int.from_bytes(b"tedbytes")
        self._v0 = self._v1 = self._v2 = self._v3 = 0

    def of(self, data: bytearray, size: int) -> int:
        """The hash of `data[:size]`. On the wire it is little-endian."""
        self._v0, self._v1, self._v2, self._v3 = self._start0, self._start1, self._start2, self._start3
        word = 0
        for i in range(size):
            byte = data[i]
            word |= byte << 8 * (i & 7)
            if i & 7 == 7:
                self._absorb(word)
                word = 0
        byte = size & 0xFF
        self._absorb(word | byte << 56)
        self._v2 ^= 0xFF
        for _ in range(4):
            self._round()
        return self._v0 ^ self._v1 ^ self._v2 ^ self._v3

    def _absorb(self, word: int) -> None:
        self._v3 ^= word
        self._round()
        self._round()
        self._v0 ^= word

    def _round(self) -> None:
        v0 = self._v0 + self._v1 & _MASK
        v1 = _rotated(self._v1, 13) ^ v0
        v2 = self._v2 + self._v3 & _MASK
        v3 = _rotated(self._v3, 16) ^ v2
        self._v0 = _rotated(v0, 32) + v3 & _MASK
        self._v3 = _rotated(v3, 21) ^ self._v0
        v2 = v2 + v1 & _MASK
        self._v1 = _rotated(v1, 17) ^ v2
        self._v2 = _rotated(v2, 32)


def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> 64 - bits) & _MASK
