"""Checking one RRset's signatures against a zone's keys (RFC 4035 §5.3). No I/O."""

from collections.abc import Iterable, Sequence

from secondaryd.resolver.budget import Bogus, Budget
from secondaryd.resolver.cache.rrset import RRset
from secondaryd.wire.algorithms import verifies
from secondaryd.wire.constants import DS
from secondaryd.wire.dnssec import ALGORITHMS, DIGESTS, MAX_CHECKS_PER_RRSET, SHA1_DIGEST, Keys, Rrsig, key_tag
from secondaryd.wire.ede import (
    EDE_BOGUS,
    EDE_DNSKEY_MISSING,
    EDE_RRSIGS_MISSING,
    EDE_SIGNATURE_EXPIRED,
    EDE_SIGNATURE_NOT_YET_VALID,
)
from secondaryd.wire.record import Record
from secondaryd.wire.text import describe, name_to_text

MIN_SKEW = 3600


def usable_digests(rdatas: Iterable[bytes]) -> list[bytes]:
    """The DS records that we can follow. SHA-1 counts only where there is nothing better (RFC 4509 §3)."""
    known = [ds for ds in rdatas if ds[2] in ALGORITHMS and ds[3] in DIGESTS]
    return [ds for ds in known if ds[3] != SHA1_DIGEST] or known


def is_usable_anchor(record: Record) -> bool:
    return (
        bool(usable_digests([record.rdata]))
        if record.rtype == DS
        else bool(Keys([record.rdata]).named(key_tag(record.rdata), record.rdata[3]))
    )


def allowed_skew(rrsig: Rrsig, max_skew: float) -> float:
    """How far our clock and the signer's may differ: as in Unbound, a tenth of the lifetime, but at least an hour."""
    lifetime = rrsig.seconds_left(rrsig.inception)
    return min(max(lifetime / 10, MIN_SKEW), max_skew) if lifetime >= 0 else 0


def check(rrset: RRset, zone: bytes, keys: Keys, wall: float, max_skew: float, budget: Budget) -> Rrsig:
    """The first of the zone's signatures that holds. Raises Bogus, or Exhausted."""
    code = EDE_RRSIGS_MISSING
    cause = ""
    checks = 0
    for rdata in rrset.signatures:
        rrsig = Rrsig.from_rdata(rdata)
        if rrsig.signer != zone or not rrsig.fits(rrset.name):
            continue
        candidates = keys.named(rrsig.key_tag, rrsig.algorithm)
        left = rrsig.seconds_left(wall)
        if not candidates:
            if code == EDE_RRSIGS_MISSING:
                code = EDE_DNSKEY_MISSING
                cause = f"signed by key {rrsig.key_tag}, which is not a trusted key of the zone"
        elif left < 0 and left < -allowed_skew(rrsig, max_skew):
            code = EDE_SIGNATURE_EXPIRED
            cause = f"the signature expired {-left}s ago"
        elif not rrsig.has_begun(wall) and not rrsig.has_begun(wall + allowed_skew(rrsig, max_skew)):
            code = EDE_SIGNATURE_NOT_YET_VALID
            cause = "the signature is not valid yet"
        elif checks < MAX_CHECKS_PER_RRSET:
            data = rrsig.signed_data(rrset.name, rrset.rdatas)
            for key in candidates[: MAX_CHECKS_PER_RRSET - checks]:
                budget.count_signature_check()
                checks += 1
                if verifies(rrsig.algorithm, key[4:], rrsig.signature, data):
                    return rrsig
            code = EDE_BOGUS
            cause = f"the signature by key {rrsig.key_tag} does not verify"
    raise Bogus(code, f"{describe(rrset.name, rrset.rtype)}: {cause or f'no signature by {name_to_text(zone)}'}")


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
