"""Checking one RRset's signatures against a zone's keys (RFC 4035 §5.3). No I/O."""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from secondaryd.resolver.cache.rrset import RRset, signed_labels
from secondaryd.resolver.dnssec.algorithms import ALGORITHMS, DIGESTS, SHA1_DIGEST, verifies
from secondaryd.resolver.work import Bogus, Ede
from secondaryd.wire.constants import DS, IN, NSEC
from secondaryd.wire.name import ancestors, is_within, label_count, name_end
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.text import name_to_text, type_to_text

MAX_KEYS_PER_TAG = 4
MAX_CHECKS_PER_RRSET = 8
_ZONE_KEY, _REVOKED, _PROTOCOL = 0x0100, 0x0080, 3
_FIELDS = struct.Struct("!HBBIIIH")


class Rrsig(NamedTuple):
    """`signer` is in lower case."""

    covered: int
    algorithm: int
    labels: int
    original_ttl: int
    expiration: int
    inception: int
    key_tag: int
    signer: bytes
    signature: bytes

    @staticmethod
    def from_rdata(rdata: bytes) -> "Rrsig":
        end = name_end(rdata, _FIELDS.size, len(rdata))
        if end < 0:
            raise Malformed("malformed RRSIG record")
        return Rrsig._make((*_FIELDS.unpack_from(rdata), rdata[_FIELDS.size : end].lower(), rdata[end:]))

    def seconds_left(self, wall: float) -> int:
        return _difference(self.expiration, int(wall))

    def has_begun(self, wall: float) -> bool:
        return _difference(int(wall), self.inception) >= 0

    def source(self, name: bytes) -> bytes | None:
        """The parent of the wildcard that the name was expanded from, if it was."""
        return ancestors(name)[-1 - self.labels] if self.labels < signed_labels(name) else None

    def fits(self, name: bytes) -> bool:
        return is_within(name, self.signer) and label_count(self.signer) <= self.labels <= label_count(name)

    def signed_data(self, name: bytes, rdatas: Iterable[bytes], rclass: int = IN) -> bytes:
        """RFC 4034 §3.1.8.1. The name in an NSEC record keeps its case (RFC 6840 §5.1)."""
        owner = b"\1*" + source if (source := self.source(name)) else name
        head = owner + struct.pack("!HHI", self.covered, rclass, self.original_ttl)
        ordered = sorted({rdata if self.covered == NSEC else canonical(self.covered, rdata) for rdata in rdatas})
        records = [head + len(rdata).to_bytes(2) + rdata for rdata in ordered]
        return b"".join([_FIELDS.pack(*self[:7]), self.signer, *records])


def _difference(later: int, earlier: int) -> int:
    """Times in signatures wrap around, as serials do."""
    return (later - earlier + 0x80000000 & 0xFFFFFFFF) - 0x80000000


def key_tag(key: bytes) -> int:
    """RFC 4034 appendix B."""
    total = (sum(key[::2]) << 8) + sum(key[1::2])
    return total + (total >> 16) & 0xFFFF


def _is_zone_key(key: bytes) -> bool:
    flags = int.from_bytes(key[:2]) & (_ZONE_KEY | _REVOKED)
    return len(key) > 4 and flags == _ZONE_KEY and key[2] == _PROTOCOL and key[3] in ALGORITHMS


class Keys:
    """A zone's DNSKEY RDATA by tag and algorithm. Only a few keys may share a tag, which bounds the work."""

    def __init__(self, keys: Iterable[bytes]) -> None:
        self._keys: dict[tuple[int, int], list[bytes]] = {}
        for key in keys:
            if _is_zone_key(key):
                self._keys.setdefault((key_tag(key), key[3]), []).append(key)

    def named(self, tag: int, algorithm: int) -> list[bytes]:
        return self._keys.get((tag, algorithm), [])[:MAX_KEYS_PER_TAG]

    def vouched_for(self, zone: bytes, digests: Iterable[bytes]) -> list[bytes]:
        """The keys that these usable DS records name."""
        return [
            key
            for ds in digests
            for key in self.named(int.from_bytes(ds[:2]), ds[2])
            if DIGESTS[ds[3]](zone + key).digest() == ds[4:]
        ]


def usable_digests(rdatas: Iterable[bytes]) -> list[bytes]:
    """The DS records that we can follow. SHA-1 counts only where there is nothing better (RFC 4509 §3)."""
    known = [ds for ds in rdatas if ds[2] in ALGORITHMS and ds[3] in DIGESTS]
    return [ds for ds in known if ds[3] != SHA1_DIGEST] or known


def is_usable_anchor(record: Record) -> bool:
    return bool(usable_digests([record.rdata])) if record.rtype == DS else _is_zone_key(record.rdata)


def describe(name: bytes, rtype: int) -> str:
    return f"{name_to_text(name)} {type_to_text(rtype)}"


def check(rrset: RRset, zone: bytes, keys: Keys, wall: float, count: Callable[[], None]) -> Rrsig:
    """The first of the zone's signatures that holds. `count` is called before each costly check. Raises Bogus."""
    code, cause, checks = Ede.RRSIGS_MISSING, f"no signature by {name_to_text(zone)}", 0
    for rrsig in map(Rrsig.from_rdata, rrset.signatures):
        if rrsig.signer != zone or not rrsig.fits(rrset.name):
            continue
        if not (candidates := keys.named(rrsig.key_tag, rrsig.algorithm)):
            if code is Ede.RRSIGS_MISSING:
                code, cause = (
                    Ede.DNSKEY_MISSING,
                    f"signed by key {rrsig.key_tag}, which is not a trusted key of the zone",
                )
        elif rrsig.seconds_left(wall) < 0:
            code, cause = Ede.SIGNATURE_EXPIRED, f"the signature expired {-rrsig.seconds_left(wall)}s ago"
        elif not rrsig.has_begun(wall):
            code, cause = Ede.SIGNATURE_NOT_YET_VALID, "the signature is not valid yet"
        elif checks < MAX_CHECKS_PER_RRSET:
            data = rrsig.signed_data(rrset.name, rrset.rdatas)
            for key in candidates[: MAX_CHECKS_PER_RRSET - checks]:
                count()
                checks += 1
                if verifies(rrsig.algorithm, key[4:], rrsig.signature, data):
                    return rrsig
            code, cause = Ede.BOGUS, f"the signature by key {rrsig.key_tag} does not verify"
    raise Bogus(code, f"{describe(rrset.name, rrset.rtype)}: {cause}")


def is_signed(records: Sequence[Record], rrsig: Rrsig, keys: Iterable[Record], wall: float) -> bool:
    """Whether a signature holds now for one RRset of any class, under one of these DNSKEY records."""
    if len({(record.owner.lower(), record.rtype, record.rclass) for record in records}) != 1:
        return False
    name, first = records[0].owner.lower(), records[0]
    if (
        first.rtype != rrsig.covered
        or not rrsig.fits(name)
        or rrsig.seconds_left(wall) < 0
        or not rrsig.has_begun(wall)
    ):
        return False
    data = rrsig.signed_data(name, [record.rdata for record in records], first.rclass)
    ring = Keys(key.rdata for key in keys if key.owner.lower() == rrsig.signer)
    return any(
        verifies(rrsig.algorithm, key[4:], rrsig.signature, data) for key in ring.named(rrsig.key_tag, rrsig.algorithm)
    )
