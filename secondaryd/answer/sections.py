"""Writes stored RRsets into a response."""

from secondaryd.store.data.node import covers_at, find, lowest_ttl, next_entry, rdata_end, rdata_start, ttl_at
from secondaryd.wire.constants import HEADER_SIZE, IN, NSEC, NSEC3, RRSIG
from secondaryd.wire.writer import Writer

_ANY_TTL = 0xFFFFFFFF


class Sections:
    """Counts the records written. Once one has passed the size limit, `full` is set and no more are."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.begin(b"", 0, False)

    def begin(self, qname: bytes, limit: int, dnssec: bool) -> None:
        self.qname = qname
        self.limit = limit
        self.dnssec = dnssec
        self.denial_ttl = 0
        self.count = 0
        self.full = self.omitted = False

    def compress_against(self, at: int) -> None:
        """Let later names point into `qname[at:]`, and into nothing else that has been written.

        That is in lower case for now, so that compression does not depend on how the question was spelled.
        """
        size = self.writer.size
        self.writer.rewind(HEADER_SIZE + at)
        self.writer.name(self.qname, at)
        self.writer.size = size

    def take_count(self) -> int:
        """End a section."""
        count = self.count
        self.count = 0
        return count

    def rrset(self, name: bytes, at: int, node: bytes, rtype: int, denies: bool) -> None:
        """Write an RRset under the owner `name[at:]`, with its lowest TTL, and signed if that was asked.

        RFC 9077 caps the TTL of NSEC and NSEC3 records, and of the SOA in a denial.
        """
        entry = find(node, rtype, 0)
        with_signatures = self.dnssec and entry >= 0
        ttl = lowest_ttl(node, rtype)
        if denies or rtype in (NSEC, NSEC3):
            ttl = min(ttl, self.denial_ttl)
        while entry >= 0:
            self.record(name, at, rtype, ttl, node, rdata_start(entry), rdata_end(node, entry))
            entry = find(node, rtype, next_entry(node, entry))
        if with_signatures:
            self.signatures(name, at, node, rtype, ttl)

    def signatures(self, name: bytes, at: int, node: bytes, covered: int, most: int) -> None:
        """Write the RRSIG records for one type, or with `covered` 0 for all."""
        entry = find(node, RRSIG, 0)
        while entry >= 0:
            covers = covers_at(node, entry)
            if covered in (covers, 0):
                ttl = min(ttl_at(node, entry), self.denial_ttl if covers == NSEC else _ANY_TTL, most)
                self.record(name, at, RRSIG, ttl, node, rdata_start(entry), rdata_end(node, entry))
            entry = find(node, RRSIG, next_entry(node, entry))

    def optional(self, name: bytes, node: bytes, rtype: int) -> None:
        """Write an RRset if all of it fits. If not, set `omitted`."""
        size = self.writer.size
        count = self.count
        self.rrset(name, 0, node, rtype, False)
        if self.full:
            self.writer.rewind(size)
            self.count = count
            self.omitted = True
            self.full = False

    def record(self, name: bytes, at: int, rtype: int, ttl: int, data: bytes, start: int, end: int) -> None:
        if not self.full:
            if name is self.qname and name[at]:
                self.writer.pointer(HEADER_SIZE + at)
            else:
                self.writer.name(name, at)
            self.writer.body(rtype, IN, ttl, data, start, end)
            self.count += 1
            self.full = self.writer.size > self.limit
