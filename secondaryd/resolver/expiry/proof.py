"""The DNSSEC profile (draft §5.2), narrowed so that nothing which a zone publishes is a proof."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from secondaryd.resolver.dnssec.signatures import is_signed
from secondaryd.resolver.replay import ReplayStamp
from secondaryd.wire.constants import CLASS_NONE, IN, RRSIG
from secondaryd.wire.dnssec import Rrsig
from secondaryd.wire.expire import Expire, soa_of
from secondaryd.wire.message import Message
from secondaryd.wire.name import label_count
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Record

MAX_SIGNATURES = 4  # For each of the two RRsets.


class Unproven(Exception):
    """Why a message does not meet the profile."""


class Claim(NamedTuple):
    """The parts of a message that make its proof, found without any key."""

    zone: bytes
    synthetic: list[Record]
    signatures: list[Rrsig]
    soa: Record
    soa_signatures: list[Rrsig]
    max_lifetime: float

    def prove(self, keys: Sequence[Record], wall: float) -> ReplayStamp:
        """`keys` are the zone's validated DNSKEY records. Raises Unproven."""
        if not keys:
            raise Unproven("the zone has no validated DNSKEY")
        signature = _valid(self.synthetic, self.signatures, keys, wall, "synthetic RRset")
        soa_signature = _valid([self.soa], self.soa_signatures, keys, wall, "SOA")
        # Not the signature's bytes: anyone can turn an ECDSA signature into a second valid one.
        rdatas = sorted({canonical(record.rtype, record.rdata) for record in self.synthetic})
        signed = repr((self.zone, self.synthetic[0].owner, signature.covered, signature.inception, rdatas)).encode()
        digests = [hashlib.sha256(signed).digest()]
        if _lifetime(soa_signature) <= self.max_lifetime:
            # The SOA was signed for the occasion, so with another serial this is another message.
            digests.insert(0, hashlib.sha256(signed + self.soa.rdata[-20:]).digest())
        return ReplayStamp(tuple(digests), signature.expiration)


def claim_in(message: Message, expire: Expire, max_lifetime: float) -> Claim:
    """The SOA is known to enclose the name. Raises Unproven, or Malformed."""
    soa, zone, name = soa_of(message), expire.zone, expire.name
    if soa is None or zone is None:
        raise Unproven("there is no SOA")
    synthetic = [r._replace(owner=name) for r in message.answer if (r.owner.lower(), r.rtype) == (name, expire.rtype)]
    if expire.rtype == RRSIG or {record.rclass for record in synthetic} not in ({CLASS_NONE}, {IN}):
        raise Unproven("there is no synthetic RRset of the question's name and type")
    signatures = _signatures(message.answer, synthetic[0], zone, "synthetic RRset")
    if not (signatures := [one for one in signatures if one.original_ttl == 0]):
        raise Unproven("the synthetic RRset's original TTL is not 0")
    if not (signatures := [one for one in signatures if _lifetime(one) <= max_lifetime]):
        raise Unproven(f"the synthetic RRset's signature is valid for more than {max_lifetime:g}s")
    soa = soa._replace(owner=zone)
    return Claim(zone, synthetic, signatures, soa, _signatures(message.additional, soa, zone, "SOA"), max_lifetime)


def _signatures(section: list[Record], signed: Record, zone: bytes, what: str) -> list[Rrsig]:
    """Those by the zone itself, and over this very name rather than a wildcard."""
    over = [r for r in section if r.covers == signed.rtype and r.owner.lower() == signed.owner][:MAX_SIGNATURES]
    parsed = [Rrsig.from_rdata(record.rdata) for record in over]
    if found := [one for one in parsed if one.signer.lower() == zone and one.labels == label_count(signed.owner)]:
        return found
    raise Unproven(f"the {what} has no signature by the SOA's zone for its own name")


def _valid(records: list[Record], signatures: list[Rrsig], keys: Sequence[Record], wall: float, what: str) -> Rrsig:
    for signature in signatures:
        if is_signed(records, signature, keys, wall):
            return signature
    raise Unproven(f"the {what}'s signature is wrong, out of date, or by an unknown key")


def _lifetime(signature: Rrsig) -> int:
    return (signature.expiration - signature.inception) & 0xFFFFFFFF
