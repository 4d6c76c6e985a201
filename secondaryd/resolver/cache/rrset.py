"""RRsets with their signatures, gathered from a section of a message."""

from collections.abc import Iterable
from typing import NamedTuple

from secondaryd.wire.constants import AAAA, CNAME, DNAME, DNSKEY, DS, IN, NS, RRSIG, SOA, A
from secondaryd.wire.dnssec import signed_labels
from secondaryd.wire.name import name_end
from secondaryd.wire.rdata import canonical, is_meta, names_end
from secondaryd.wire.record import Record

_MAX_TTL = 0x7FFFFFFF


class RRset(NamedTuple):
    """`name` is in lower case, and `ttl` is the least that any of the records or signatures came with."""

    name: bytes
    rtype: int
    ttl: int
    rdatas: tuple[bytes, ...]
    signatures: tuple[bytes, ...] = ()

    def records(self, ttl: int) -> list[Record]:
        """The data, then the signatures."""
        found = [Record(self.name, self.rtype, ttl, rdata) for rdata in self.rdatas]
        return found + [Record(self.name, RRSIG, ttl, rdata) for rdata in self.signatures]

    def claims_wildcard(self) -> bool:
        """Whether a signature says that the RRset was expanded from a wildcard."""
        return any(signature[3] < signed_labels(self.name) for signature in self.signatures)


def _is_sound(rtype: int, rdata: bytes) -> bool:
    """Whether RDATA that the resolver itself reads has its type's form."""
    size = len(rdata)
    if rtype in (A, AAAA):
        return size == (4 if rtype == A else 16)
    if rtype in (NS, CNAME, DNAME):
        return name_end(rdata, 0, size) == size
    if rtype == SOA:
        return 0 < names_end(SOA, rdata, 0, size) == size - 20
    if rtype == RRSIG:
        return name_end(rdata, 18, size) > 0
    return size > 4 if rtype in (DS, DNSKEY) else not is_meta(rtype)


def gather(records: Iterable[Record]) -> dict[tuple[bytes, int], RRset]:
    """RRsets by name and type, without repeats, other classes and malformed records.

    Each name's signatures are also there as an RRset of type RRSIG.
    """
    groups: dict[tuple[bytes, int], dict[bytes, Record]] = {}
    signatures: dict[tuple[bytes, int], dict[bytes, Record]] = {}
    for record in records:
        if record.rclass == IN and _is_sound(record.rtype, record.rdata):
            name, rdata = record.owner.lower(), canonical(record.rtype, record.rdata)
            groups.setdefault((name, record.rtype), {})[rdata] = record
            if record.rtype == RRSIG and record.covers != RRSIG:
                signatures.setdefault((name, record.covers), {})[rdata] = record
    return {
        key: _rrset(*key, list(group.values()), list(signatures.get(key, {}).values())) for key, group in groups.items()
    }


def _rrset(name: bytes, rtype: int, data: list[Record], signatures: list[Record]) -> RRset:
    ttl = min([record.ttl if record.ttl <= _MAX_TTL else 0 for record in data + signatures])  # RFC 2181 §8
    if rtype in (CNAME, DNAME, SOA):
        data = data[:1]  # There can be only one.
    return RRset(name, rtype, ttl, tuple([r.rdata for r in data]), tuple([r.rdata for r in signatures]))
