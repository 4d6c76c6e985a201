"""The sections of recent responses, so that a popular question is looked up once for each version of the store."""

from array import array

from secondaryd.answer.lookup import Lookup
from secondaryd.wire.constants import HEADER_SIZE
from secondaryd.wire.octets import matches, move
from secondaryd.wire.writer import Writer

SLOTS = 1 << 14
SLOT_SIZE = 320

# The words of a slot in the index
_SEEN = 0
_HASH = 1
_ASKED = 2
_OUTCOME = 3
_WORDS = 4


class Memo:
    """A fixed table. A question is kept the second time it comes, so names that never repeat evict nothing."""

    def __init__(self) -> None:
        self._index = array("q", bytes(8 * _WORDS * SLOTS))
        self._messages = bytearray(SLOTS * SLOT_SIZE)
        self._epoch = 1
        self._slot = self._hash = self._asked = 0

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
        self._slot, self._hash, self._asked = slot, mixed, asked
        if self._index[_WORDS * slot + _HASH] != mixed or self._index[_WORDS * slot + _ASKED] != asked:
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
        if self._index[at + _SEEN] != self._hash:
            self._index[at + _SEEN] = self._hash
        elif size <= SLOT_SIZE:
            move(self._messages, self._slot * SLOT_SIZE, writer.buffer, HEADER_SIZE, writer.size)
            outcome = ((size << 8 | lookup.subject) << 8 | lookup.additionals) << 8 | lookup.authorities
            self._index[at + _OUTCOME] = (outcome << 8 | lookup.answers) << 8 | lookup.authoritative << 7 | rcode
            self._index[at + _HASH] = self._hash
            self._index[at + _ASKED] = self._asked
