"""The fields of DNSSEC's records, and the bytes that a signature covers (RFC 4034)."""

import hashlib
import struct
from collections.abc import Iterable
from typing import NamedTuple

from secondaryd.wire.constants import IN, NSEC
from secondaryd.wire.name import ancestors, is_wildcard, is_within, label_count, name_end
from secondaryd.wire.nsec3hash import nsec3_hash
from secondaryd.wire.octets import cut
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Malformed

RSA_ALGORITHMS, ECDSA_P256, ECDSA_P384, ED25519, ED448 = (5, 7, 8, 10), 13, 14, 15, 16
ALGORITHMS = frozenset((*RSA_ALGORITHMS, ECDSA_P256, ECDSA_P384, ED25519, ED448))  # What we can verify
SHA1_DIGEST = 1
DIGESTS = {SHA1_DIGEST: hashlib.sha1, 2: hashlib.sha256, 4: hashlib.sha384}
MAX_KEYS_PER_TAG = 4
MAX_CHECKS_PER_RRSET = 8
ZONE_KEY, REVOKED, SEP = 0x0100, 0x0080, 0x0001  # The flags of a DNSKEY record
_PROTOCOL = 3
RRSIG_FIELDS = struct.Struct("!HBBIIIH")
_SIGNER_AT = RRSIG_FIELDS.size
_RECORD_FIELDS = struct.Struct("!HHIH")


def signed_labels(name: bytes) -> int:
    """The label count in the signatures of data that really is at the name (RFC 4034 §3.1.3)."""
    return label_count(name) - is_wildcard(name)


class Rrsig:
    """`signer` is in lower case."""

    def __init__(
        self,
        covered: int,
        algorithm: int,
        labels: int,
        original_ttl: int,
        expiration: int,
        inception: int,
        key_tag: int,
        signer: bytes,
        signature: bytes,
    ) -> None:
        self.covered = covered
        self.algorithm = algorithm
        self.labels = labels
        self.original_ttl = original_ttl
        self.expiration = expiration
        self.inception = inception
        self.key_tag = key_tag
        self.signer = signer
        self.signature = signature

    @staticmethod
    def from_rdata(rdata: bytes) -> "Rrsig":
        end = name_end(rdata, _SIGNER_AT, len(rdata))
        if end < 0:
            raise Malformed("malformed RRSIG record")
        covered, algorithm, labels, ttl, expiration, inception, tag = RRSIG_FIELDS.unpack_from(rdata)
        signer = cut(rdata, _SIGNER_AT, end).lower()
        return Rrsig(covered, algorithm, labels, ttl, expiration, inception, tag, signer, cut(rdata, end, len(rdata)))

    def head(self) -> bytes:
        """Its RDATA up to the signature."""
        fields = RRSIG_FIELDS.pack(
            self.covered, self.algorithm, self.labels, self.original_ttl, self.expiration, self.inception, self.key_tag
        )
        return fields + self.signer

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
        source = self.source(name)
        owner = name if source is None else b"\1*" + source
        forms = [rdata if self.covered == NSEC else canonical(self.covered, rdata) for rdata in rdatas]
        if len(forms) > 1:
            forms = sorted(set(forms))
        parts = [self.head()]
        for form in forms:
            parts.append(owner + _RECORD_FIELDS.pack(self.covered, rclass, self.original_ttl, len(form)) + form)
        return b"".join(parts)


def is_current(rrsig: bytes, wall: float) -> bool:
    """Whether the RDATA's period of validity includes this time."""
    expiration, inception = int.from_bytes(rrsig[8:12]), int.from_bytes(rrsig[12:16])
    return _difference(expiration, int(wall)) >= 0 and _difference(int(wall), inception) >= 0


def _difference(later: int, earlier: int) -> int:
    """Times in signatures wrap around, as serials do."""
    return (later - earlier + 0x80000000 & 0xFFFFFFFF) - 0x80000000


def key_tag(key: bytes) -> int:
    """RFC 4034 appendix B."""
    total = (sum(key[::2]) << 8) + sum(key[1::2])
    return total + (total >> 16) & 0xFFFF


def _is_zone_key(key: bytes) -> bool:
    flags = int.from_bytes(key[:2]) & (ZONE_KEY | REVOKED)
    return len(key) > 4 and flags == ZONE_KEY and key[2] == _PROTOCOL and key[3] in ALGORITHMS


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


class Hashing(NamedTuple):
    """A zone's NSEC3 parameters."""

    salt: bytes
    iterations: int

    def of(self, name: bytes) -> bytes:
        return nsec3_hash(name, self.salt, self.iterations)


def types_in(bitmap: bytes) -> frozenset[int]:
    """The types that an NSEC or NSEC3 record lists (RFC 4034 §4.1.2). Raises Malformed."""
    types: set[int] = set()
    at, last = 0, -1
    while at < len(bitmap):
        window, size = bitmap[at], int.from_bytes(bitmap[at + 1 : at + 2])
        bits = bitmap[at + 2 : at + 2 + size]
        if window <= last or not 0 < size <= 32 or len(bits) < size:
            raise Malformed("malformed type bitmap")
        for index, byte in enumerate(bits):
            if byte:
                types.update(window << 8 | index << 3 | bit for bit in range(8) if byte & 0x80 >> bit)
        at, last = at + 2 + size, window
    return frozenset(types)
