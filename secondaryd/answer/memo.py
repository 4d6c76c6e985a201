"""The sections of recent responses, so that a popular question is looked up once for each version of the store."""

from array import array

from secondaryd.answer.lookup import Lookup
from secondaryd.wire.constants import HEADER_SIZE
from secondaryd.wire.octets import matches, move
from secondaryd.wire.writer import Writer

SLOTS = 1 << 14
SLOT_SIZE = 320

# The words of a slot in the index
_ASKED = 0
_OUTCOME = 1
_WORDS = 2


class Memo:
    """A fixed table. A question is kept the second time it comes, so names that never repeat evict nothing."""

    def __init__(self) -> None:
        self._index = array("q", bytes(8 * _WORDS * SLOTS))
        # Sixteen bits of hash for the question held in each slot, then for the one last seen there. Most misses
        # are settled here, in memory that stays in the processor's cache.
        self._marks = array("H", bytes(4 * SLOTS))
        self._messages = bytearray(SLOTS * SLOT_SIZE)
        self._epoch = 1
        self._slot = self._mark = self._asked = 0

    def forget(self) -> None:
        self._epoch += 1
        if self._epoch == 1 << 29:
            self._index = array("q", bytes(8 * _WORDS * SLOTS))
            self._epoch = 1

    def recall(self, name: bytes, qtype: int, dnssec: bool, limit: int, writer: Writer, lookup: Lookup) -> int:
        """Leave `writer` and `lookup` as `Lookup.resolve` would, and return the RCODE; or -1, and then call `keep`."""
        asked = ((self._epoch << 16 | limit) << 16 | qtype) << 1 | dnssec
        mixed = hash(name) ^ qtype * 40503 + dnssec
        slot = mixed & SLOTS - 1
        self._slot, self._mark, self._asked = slot, mixed >> 14 & 0xFFFF, asked
        if self._marks[2 * slot] != self._mark or self._index[_WORDS * slot + _ASKED] != asked:
            return -1
        start = slot * SLOT_SIZE
        if not matches(self._messages, start, name, 0, len(name)):
            return -1
        outcome = self._index[_WORDS * slot + _OUTCOME]
        lookup.answers, lookup.authorities = outcome >> 8 & 0xFF, outcome >> 16 & 0xFF
        lookup.additionals, lookup.subject = outcome >> 24 & 0xFF, outcome >> 32 & 0xFF
        lookup.authoritative = outcome >> 7 & 1 == 1
        writer.size = move(writer.buffer, HEADER_SIZE, self._messages, start, start + (outcome >> 40))
        return outcome & 0x7F

    def keep(self, rcode: int, writer: Writer, lookup: Lookup) -> None:
        at = _WORDS * self._slot
        size = writer.size - HEADER_SIZE
        if self._marks[2 * self._slot + 1] != self._mark:
            self._marks[2 * self._slot + 1] = self._mark
        elif size <= SLOT_SIZE:
            move(self._messages, self._slot * SLOT_SIZE, writer.buffer, HEADER_SIZE, writer.size)
            outcome = ((size << 8 | lookup.subject) << 8 | lookup.additionals) << 8 | lookup.authorities
            self._index[at + _OUTCOME] = (outcome << 8 | lookup.answers) << 8 | lookup.authoritative << 7 | rcode
            self._marks[2 * self._slot] = self._mark
            self._index[at + _ASKED] = self._asked
