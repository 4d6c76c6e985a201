"""RRsets with their signatures, gathered from a section of a message."""

from collections.abc import Iterable
from typing import NamedTuple

from secondaryd.wire.constants import AAAA, CNAME, DNAME, DNSKEY, DS, IN, MAX_TTL, NS, RRSIG, SOA, A
from secondaryd.wire.name import ROOT, is_wildcard, is_within, label_count, name_end
from secondaryd.wire.rdata import canonical, is_meta, names_end
from secondaryd.wire.record import Record

_make = tuple.__new__  # A named tuple's own constructor is written in Python.


class RRset(NamedTuple):
    """`name` is in lower case, and `ttl` is the least that any of the records or signatures came with."""

    name: bytes
    rtype: int
    ttl: int
    rdatas: tuple[bytes, ...]
    signatures: tuple[bytes, ...] = ()


def records_of(rrset: RRset, ttl: int) -> list[Record]:
    """The data, then the signatures."""
    name, rtype, _, rdatas, signatures = rrset
    found = [_make(Record, (name, rtype, ttl, rdata, IN)) for rdata in rdatas]
    return found + [_make(Record, (name, RRSIG, ttl, rdata, IN)) for rdata in signatures]


def claims_wildcard(rrset: RRset) -> bool:
    """Whether a signature says that the RRset was expanded from a wildcard."""
    name, _, _, _, signatures = rrset
    labels = label_count(name) - is_wildcard(name)
    for signature in signatures:  # noqa: SIM110 (a generator would not compile to a C loop)
        if signature[3] < labels:
            return True
    return False


def signer_of(signature: bytes) -> bytes:
    """The signer's name, in lower case, in RRSIG data that `gather` has passed."""
    return signature[18 : name_end(signature, 18, len(signature))].lower()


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


def gather(records: Iterable[Record], zone: bytes = ROOT) -> dict[tuple[bytes, int], RRset]:
    """A zone's RRsets by name and type, without repeats, other classes and malformed records.

    Each name's signatures are also there as an RRset of type RRSIG.
    """
    if not records:
        return {}
    groups: dict[tuple[bytes, int], dict[bytes, Record]] = {}
    signatures: dict[tuple[bytes, int], dict[bytes, Record]] = {}
    for record in records:
        owner, rtype, rdata = record[0], record[1], record[3]
        if record[4] == IN and is_within(owner, zone) and _is_sound(rtype, rdata):
            owner, rdata = owner.lower(), canonical(rtype, rdata)
            groups.setdefault((owner, rtype), {})[rdata] = record
            if rtype == RRSIG and rdata[0] << 8 | rdata[1] != RRSIG:
                signatures.setdefault((owner, rdata[0] << 8 | rdata[1]), {})[rdata] = record
    return {key: _rrset(key[0], key[1], group, signatures.get(key) or {}) for key, group in groups.items()}


def _rrset(name: bytes, rtype: int, data: dict[bytes, Record], signatures: dict[bytes, Record]) -> RRset:
    least = MAX_TTL
    for group in data, signatures:
        for record in group.values():
            ttl = record[2]
            least = min(least, ttl if ttl <= MAX_TTL else 0)  # RFC 2181 §8
    rdatas = [record[3] for record in data.values()]
    if rtype in (CNAME, DNAME, SOA):
        del rdatas[1:]  # There can be only one.
    return _make(RRset, (name, rtype, least, tuple(rdatas), tuple([record[3] for record in signatures.values()])))
