"""The sections of recent responses, so that a popular question is looked up once for each version of its zone."""

from array import array
from mmap import MAP_PRIVATE, mmap

from secondaryd.answer.lookup import ZoneLookup
from secondaryd.answer.sections import Sections
from secondaryd.wire.constants import HEADER_SIZE
from secondaryd.wire.octets import matches, move
from secondaryd.wire.writer import Writer

SLOTS = 1 << 16
MAX_BYTES = 4 << 20
FLOOD = 256  # After this many misses in a row, only one question in SAMPLE is looked for, until one is found.
SAMPLE = 8
MAX_RESPONSE = 1400  # So no section has more than 255 records.

# The words of a slot in the index
_ASKED = 0  # Where the response starts, then all of the question but its name.
_OUTCOME = 1
_VERSION = 2
_WORDS = 3
_QUESTION_BITS = 33


class ResponseCache:
    """Responses lie end to end, and when they fill `max_bytes` all are forgotten.

    A question takes another's slot, or the second half of the space, only when it comes a second time. So names
    that never repeat evict nothing. A response counts only for the version that it was made from, so a commit
    has nothing to clear.
    """

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._index = memoryview(mmap(-1, 8 * _WORDS * SLOTS, MAP_PRIVATE)).cast("q")  # Unused pages cost nothing.
        # Some bits of hash for the question held in each slot, or 0; then for the one last seen there. Most misses
        # are settled here, in memory that stays in the processor's cache.
        self._marks = array("H", bytes(4 * SLOTS))
        self._messages = bytearray(MAX_RESPONSE)
        self._max_bytes = max_bytes
        self._used = self._slot = self._mark = self._asked = self._version = self._misses = 0

    def _forget(self) -> None:
        if self._used:
            self._marks = array("H", bytes(4 * SLOTS))
            self._used = 0

    def recall(self, version: int, qtype: int, sections: Sections, lookup: ZoneLookup) -> int:
        """Leave `sections` and `lookup` as `ZoneLookup.resolve` would, and return the RCODE. After -1, call `keep`."""
        self._misses += 1
        if self._misses > FLOOD and self._misses % SAMPLE:
            self._slot = -1
            return -1
        name, dnssec, limit, writer = sections.qname, sections.dnssec, sections.limit, sections.writer
        asked = (limit << 16 | qtype) << 1 | dnssec
        mixed = hash(name) ^ qtype * 40503 + limit * 2 + dnssec
        slot = mixed & SLOTS - 1
        self._slot, self._mark, self._asked = slot, mixed >> 16 & 0xFFFF | 1, asked
        self._version = version
        if self._marks[2 * slot] != self._mark or self._index[_WORDS * slot + _VERSION] != version:
            return -1
        held = self._index[_WORDS * slot + _ASKED]
        start = held >> _QUESTION_BITS
        if held != start << _QUESTION_BITS | asked or not matches(self._messages, start, name, 0, len(name)):
            return -1
        self._misses = 0
        outcome = self._index[_WORDS * slot + _OUTCOME]
        lookup.answers, lookup.authorities = outcome >> 8 & 0xFF, outcome >> 16 & 0xFF
        lookup.additionals, lookup.subject = outcome >> 24 & 0xFF, outcome >> 32 & 0xFF
        lookup.authoritative = outcome >> 7 & 1 == 1
        writer.size = move(writer.buffer, HEADER_SIZE, self._messages, start, start + (outcome >> 40))
        return outcome & 0x7F

    def keep(self, rcode: int, writer: Writer, lookup: ZoneLookup) -> None:
        if self._slot >= 0:
            self._offer(self._slot, rcode, writer, lookup)

    def _offer(self, slot: int, rcode: int, writer: Writer, lookup: ZoneLookup) -> None:
        size = writer.size - HEADER_SIZE
        if self._marks[2 * slot + 1] != self._mark and (self._marks[2 * slot] or 2 * self._used > self._max_bytes):
            self._marks[2 * slot + 1] = self._mark
        elif size <= MAX_RESPONSE:
            self._make_room()
            outcome = ((size << 8 | lookup.subject) << 8 | lookup.additionals) << 8 | lookup.authorities
            outcome = (outcome << 8 | lookup.answers) << 8 | lookup.authoritative << 7 | rcode
            self._index[_WORDS * slot + _OUTCOME] = outcome
            self._index[_WORDS * slot + _VERSION] = self._version
            self._index[_WORDS * slot + _ASKED] = self._used << _QUESTION_BITS | self._asked
            self._marks[2 * slot] = self._mark
            self._used = move(self._messages, self._used, writer.buffer, HEADER_SIZE, writer.size)

    def _make_room(self) -> None:
        """For the longest response, which also lets `recall` compare the longest name with any that is held."""
        if self._used + MAX_RESPONSE > self._max_bytes:
            self._forget()
        elif self._used + MAX_RESPONSE > len(self._messages):
            self._messages.extend(bytes(64 * MAX_RESPONSE))
