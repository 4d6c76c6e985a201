"""The states of one zone's keys, and how each sight of its DNSKEY RRset moves them (RFC 5011 §4). No I/O."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.dnssec.signatures import usable_digests
from secondaryd.wire.algorithms import verifies
from secondaryd.wire.constants import DNSKEY, DS
from secondaryd.wire.dnssec import MAX_CHECKS_PER_RRSET, REVOKED, SEP, Keys, Rrsig, key_tag
from secondaryd.wire.record import Record

HOUR, DAY = 3600, 86400
HOLD_DOWN = 30 * DAY
MAX_KEYS = 16  # For one zone, and as many again that are revoked.
KeyState = Literal["pending", "valid", "missing", "revoked"]


class TrackedKey(Struct, frozen=True):
    """`rdata` is without the REVOKE bit. A pending key has the time when it is `due`, and the keys that vouched."""

    rdata: bytes
    state: KeyState
    due: float = 0
    vouchers: tuple[bytes, ...] = ()


class TrustPoint(Struct, frozen=True):
    """`configured` are the type and RDATA of the anchors that it began from. They count until their keys are revoked.

    Revoked keys are remembered, so that an old anchor file cannot bring them back.
    """

    zone: bytes
    configured: tuple[tuple[int, bytes], ...]
    keys: tuple[TrackedKey, ...] = ()

    def in_state(self, *states: KeyState) -> list[bytes]:
        return [key.rdata for key in self.keys if key.state in states]

    def anchors(self) -> list[Record]:
        """Empty once every key is revoked, which deletes the trust point (§5)."""
        revoked = self.in_state("revoked")
        anchors = [one for one in self.configured if not any(self._names(one, key) for key in revoked)]
        anchors += [(DNSKEY, key) for key in self.in_state("valid", "missing")]
        return [Record(self.zone, rtype, 0, rdata) for rtype, rdata in dict.fromkeys(anchors)]

    def trusts(self, key: bytes) -> bool:
        return any(self._names((anchor.rtype, anchor.rdata), key) for anchor in self.anchors())

    def _names(self, anchor: tuple[int, bytes], key: bytes) -> bool:
        rtype, rdata = anchor
        return bool(Keys([key]).vouched_for(self.zone, usable_digests([rdata]))) if rtype == DS else rdata == key


def configure(old: TrustPoint | None, zone: bytes, anchors: Iterable[Record]) -> TrustPoint:
    """Other anchors in the operator's files replace the keys that we have learnt, unless they are all revoked."""
    configured = tuple(sorted({(anchor.rtype, anchor.rdata) for anchor in anchors}))
    if old is None:
        return TrustPoint(zone, configured)
    new = TrustPoint(zone, configured, tuple(key for key in old.keys if key.state == "revoked"))
    return new if configured != old.configured and new.anchors() else replace(old, configured=configured)


def observe(point: TrustPoint, rrset: RRset, wall: float) -> tuple[TrustPoint, Rrsig | None]:
    """The new state, and the signature by which the RRset validated, if it did."""
    point = _with_revocations(point, rrset, wall)
    trusted = [key for key in rrset.rdatas if point.trusts(key)]
    signers = {key: rrsig for key in trusted if (rrsig := _signature_by(key, rrset, wall))}
    if not signers:
        return point, None
    signature = next(iter(signers.values()))
    keys = {key.rdata: moved for key in point.keys if (moved := _moved(key, key.rdata in rrset.rdatas, wall))}
    for key in rrset.rdatas:
        if key in trusted:
            keys[key] = TrackedKey(key, "valid")
        elif key not in keys and _may_be_anchor(key) and _has_room(keys.values()):
            keys[key] = TrackedKey(key, "pending", wall + max(HOLD_DOWN, signature.original_ttl), tuple(signers))
    return replace(point, keys=tuple(keys.values())), signature


def refresh_interval(signature: Rrsig, wall: float) -> float:
    """§2.3"""
    return max(HOUR, min(15 * DAY, signature.original_ttl / 2, signature.seconds_left(wall) / 2))


def retry_interval(signature: Rrsig | None, wall: float) -> float:
    """§2.3. `signature` is the last that held."""
    return max(HOUR, min(DAY, signature.original_ttl / 10, signature.seconds_left(wall) / 10)) if signature else HOUR


def _with_revocations(point: TrustPoint, rrset: RRset, wall: float) -> TrustPoint:
    """A revocation needs only the key's own signature (§2.1), and ends the hold-down that it alone began (§2.2)."""
    revoked = point.in_state("revoked")
    for published in rrset.rdatas:
        key = published[:1] + bytes([published[1] & ~REVOKED]) + published[2:]
        is_ours = key != published and (point.trusts(key) or key in point.in_state("pending"))
        if is_ours and _signature_by(published, rrset, wall):
            revoked.append(key)
    live = [
        key
        for key in point.keys
        if key.rdata not in revoked and (key.state != "pending" or not set(key.vouchers) <= set(revoked))
    ]
    # Those that the operator's files still name must never be forgotten.
    named = [key for key in revoked if TrustPoint(point.zone, point.configured).trusts(key)]
    kept = [key for key in revoked if key in named or key in revoked[-MAX_KEYS:]]
    return replace(point, keys=(*live, *(TrackedKey(key, "revoked") for key in kept)))


def _moved(key: TrackedKey, present: bool, wall: float) -> TrackedKey | None:
    if key.state == "pending":
        return None if not present else TrackedKey(key.rdata, "valid") if wall >= key.due else key
    return key if key.state == "revoked" else TrackedKey(key.rdata, "valid" if present else "missing")


def _may_be_anchor(key: bytes) -> bool:
    return bool(key[1] & SEP and Keys([key]).named(key_tag(key), key[3]))


def _has_room(keys: Iterable[TrackedKey]) -> bool:
    return sum(key.state != "revoked" for key in keys) < MAX_KEYS


def _signature_by(key: bytes, rrset: RRset, wall: float) -> Rrsig | None:
    """No clock skew is allowed here, since what follows from it is permanent."""
    claims = [
        rrsig
        for rrsig in map(Rrsig.from_rdata, rrset.signatures)
        if (rrsig.signer, rrsig.key_tag, rrsig.algorithm) == (rrset.name, key_tag(key), key[3])
        and rrsig.fits(rrset.name)
        and rrsig.has_begun(wall)
        and rrsig.seconds_left(wall) >= 0
    ]
    for rrsig in claims[:MAX_CHECKS_PER_RRSET]:
        if verifies(rrsig.algorithm, key[4:], rrsig.signature, rrsig.signed_data(rrset.name, rrset.rdatas)):
            return rrsig
    return None
