"""Referrals and denials, which are the same for every name below a cut or a closest encloser.

A template is made from one response. For a longer or shorter question, all that follows the name's first labels
moves by the same amount, so it is enough to adjust each compression pointer.
"""

from array import array

from secondaryd.answer.query import u16
from secondaryd.answer.sections import Sections
from secondaryd.wire.constants import HEADER_SIZE
from secondaryd.wire.octets import cut, freeze

MAX_TEMPLATE_BYTES = 4 << 20
_LONGEST = 4096
_OVERHEAD = 600
_MARKS = 1 << 14
_FEW_MARKS = 16


class Template:
    """Records that began at offset `start` in their response, and the `Writer.pointers` of that response.

    For a denial, `proven` and `encloser` are those of `Proofs`.
    """

    def __init__(self, version: int, start: int, records: bytes, pointers: bytes) -> None:
        self.version = version
        self.start = start
        self.records = records
        self.pointers = pointers
        self.authorities = self.additionals = self.encloser = 0
        self.proven: tuple[bytes, ...] = ()


class Templates:
    """Templates by the name that they are shared below. When they fill `max_bytes`, all are forgotten.

    One is made only when its name comes a second time, so a zone of countless delegations evicts little.
    """

    def __init__(self, sections: Sections, max_bytes: int) -> None:
        self._sections = sections
        self._max_bytes = max_bytes
        self._tables: list[dict[bytes, Template]] = [{}, {}, {}, {}]
        self._table = self._tables[0]
        self._marks = array("H", bytes(2 * _MARKS))
        self._name = b""
        self._used = 0

    def write(self, version: int, is_referral: bool, at: int) -> Template | None:
        """Append the template for `qname[at:]`. With None, write the records instead, and then call `make`."""
        sections = self._sections
        writer = sections.writer
        self._name = cut(sections.qname, at, len(sections.qname))
        self._table = self._tables[2 * is_referral + sections.dnssec]
        template = self._table.get(self._name)
        if template is None or template.version != version or writer.size + len(template.records) > sections.limit:
            sections.compress_against(at)
            return None
        start = writer.size
        records, pointers = template.records, template.pointers
        writer.put(records, 0, len(records))
        if start != template.start:
            for index in range(len(pointers) // 2):
                offset = u16(pointers, 2 * index) - template.start
                writer.set_u16(start + offset, u16(records, offset) + start - template.start)
        return template

    def make(self, version: int) -> Template | None:
        """Keep what has been written since `write`, if it is whole and worth keeping."""
        sections = self._sections
        start = HEADER_SIZE + len(sections.qname) + 4
        size = sections.writer.size - start
        if sections.full or sections.omitted or size > min(_LONGEST, self._max_bytes) or not self._has_come_before():
            return None
        if self._used > self._max_bytes:
            for table in self._tables:
                table.clear()
            self._used = 0
        records = freeze(sections.writer.buffer, start, start + size)
        template = Template(version, start, records, sections.writer.pointers())
        self._table[self._name] = template
        self._used += _OVERHEAD + size + len(template.pointers)
        return template

    def _has_come_before(self) -> bool:
        """An unsigned denial is one record, so its template is worth the memory only if its name comes very often."""
        mixed = hash(self._name)
        marks = _FEW_MARKS if self._table is self._tables[0] else _MARKS
        slot, mark = mixed & marks - 1, mixed >> 16 & 0xFFFF
        seen = self._marks[slot] == mark
        self._marks[slot] = mark
        return seen
