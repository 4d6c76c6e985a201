"""How many queries each zone has had, in memory that one process writes and another reads.

The memory holds hash tables of (fingerprint, count), each four times the size of the one before. A zone takes the
first free place in its bucket of the smallest table. So nothing ever moves, and a few zones touch only a few pages.
"""

from secondaryd.wire.octets import paste
from secondaryd.wire.siphash import SipHash

_PLACES = 4  # In a bucket, which is then one line of the processor's cache
_FIRST_BUCKETS = 256
_TABLES = 6
_OVERFLOW = 2 * _PLACES * _FIRST_BUCKETS * ((1 << 2 * _TABLES) - 1) // 3  # Counts the zones that found no place.
WORDS = _OVERFLOW + 1024


class ZoneCounts:
    def __init__(self, words: memoryview, secret: bytes) -> None:
        self._words = words
        self._hash = SipHash(secret)
        self._name = bytearray(255)

    def claim(self, origin: bytes) -> int:
        """The place of a zone's count, for `add`. It is never 0."""
        return self._find(origin, True)

    def add(self, place: int) -> None:
        self._words[place] += 1

    def of(self, origin: bytes) -> int:
        place = self._find(origin, False)
        return 0 if place == _OVERFLOW else self._words[place]

    def _find(self, origin: bytes, claims: bool) -> int:
        mark = self._hash.of(self._name, paste(self._name, 0, origin, 0, len(origin))) >> 1 | 1
        start, buckets = 0, _FIRST_BUCKETS
        while start < _OVERFLOW:
            bucket = start + 2 * _PLACES * (mark >> 1 & buckets - 1)
            for index in range(_PLACES):
                at = bucket + 2 * index
                if not self._words[at]:
                    if not claims:
                        return _OVERFLOW
                    self._words[at] = mark
                if self._words[at] == mark:
                    return at + 1
            start, buckets = start + 2 * _PLACES * buckets, 4 * buckets
        return _OVERFLOW
