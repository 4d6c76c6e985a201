"""RRsets with their signatures, gathered from a section of a message."""

from collections.abc import Iterable

from secondaryd.wire.constants import AAAA, CNAME, DNAME, DNSKEY, DS, IN, MAX_TTL, NS, RRSIG, SOA, A
from secondaryd.wire.name import ROOT, is_wildcard, is_within, label_count, name_end
from secondaryd.wire.octets import cut
from secondaryd.wire.rdata import canonical, is_meta, names_end
from secondaryd.wire.record import Record

_make = tuple.__new__  # A named tuple's own constructor is written in Python.


class RRset:
    """`name` is in lower case, and `ttl` is the least that any of the records or signatures came with."""

    def __init__(
        self, name: bytes, rtype: int, ttl: int, rdatas: tuple[bytes, ...], signatures: tuple[bytes, ...] = ()
    ) -> None:
        self.name = name
        self.rtype = rtype
        self.ttl = ttl
        self.rdatas = rdatas
        self.signatures = signatures

    def renamed(self, name: bytes) -> "RRset":
        return RRset(name, self.rtype, self.ttl, self.rdatas, self.signatures)

    def with_data(self, rdatas: tuple[bytes, ...]) -> "RRset":
        """It has no signatures."""
        return RRset(self.name, self.rtype, self.ttl, rdatas)


def records_of(rrset: RRset, ttl: int) -> list[Record]:
    """The data, then the signatures."""
    found = [_make(Record, (rrset.name, rrset.rtype, ttl, rdata, IN)) for rdata in rrset.rdatas]
    for signature in rrset.signatures:
        found.append(_make(Record, (rrset.name, RRSIG, ttl, signature, IN)))
    return found


def claims_wildcard(rrset: RRset) -> bool:
    """Whether a signature says that the RRset was expanded from a wildcard."""
    labels = label_count(rrset.name) - is_wildcard(rrset.name)
    for signature in rrset.signatures:  # noqa: SIM110 (a generator would not compile to a C loop)
        if signature[3] < labels:
            return True
    return False


def signer_of(signature: bytes) -> bytes:
    """The signer's name, in lower case, in RRSIG data that `gather` has passed."""
    return cut(signature, 18, name_end(signature, 18, len(signature))).lower()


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


class _Gathered:
    """Records of one name and type so far. `rdatas` has each one's data by its canonical form."""

    def __init__(self) -> None:
        self.rdatas: dict[bytes, bytes] = {}
        self.ttl = MAX_TTL


_Groups = dict[tuple[bytes, int], _Gathered]


def gather(records: Iterable[Record], zone: bytes = ROOT) -> dict[tuple[bytes, int], RRset]:
    """A zone's RRsets by name and type, without repeats, other classes and malformed records.

    Each name's signatures are also there as an RRset of type RRSIG.
    """
    if not records:
        return {}
    groups: _Groups = {}
    signatures: _Groups = {}
    for record in records:
        owner = record.owner
        rtype = record.rtype
        rdata = record.rdata
        if record.rclass == IN and is_within(owner, zone) and _is_sound(rtype, rdata):
            owner = owner.lower()
            form = canonical(rtype, rdata)
            _add(groups, (owner, rtype), form, rdata, record.ttl)
            if rtype == RRSIG and rdata[0] << 8 | rdata[1] != RRSIG:
                _add(signatures, (owner, rdata[0] << 8 | rdata[1]), form, rdata, record.ttl)
    return {key: _rrset(key[0], key[1], group, signatures.get(key)) for key, group in groups.items()}


def _add(groups: _Groups, key: tuple[bytes, int], form: bytes, rdata: bytes, ttl: int) -> None:
    group = groups.get(key)
    if group is None:
        group = groups[key] = _Gathered()
    group.rdatas[form] = rdata
    group.ttl = min(group.ttl, ttl if ttl <= MAX_TTL else 0)  # RFC 2181 §8


def _rrset(name: bytes, rtype: int, data: _Gathered, signatures: _Gathered | None) -> RRset:
    rdatas = tuple(data.rdatas.values())
    if rtype in (CNAME, DNAME, SOA):
        rdatas = rdatas[:1]  # There can be only one.
    if signatures is None:
        return RRset(name, rtype, data.ttl, rdatas)
    return RRset(name, rtype, min(data.ttl, signatures.ttl), rdatas, tuple(signatures.rdatas.values()))
