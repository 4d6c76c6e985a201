"""Verifies a change to a zone that was sound: the names that changed, and their neighbours in the denial chain.

It gives the verdict that `signatures.verify` would, as long as the old version's signatures still hold. Where the
change alone cannot tell, it raises NeedsWholeZone.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from secondaryd.content.errors import VerificationError
from secondaryd.content.verify import neighbours
from secondaryd.content.verify.chains import nsec3_parameters
from secondaryd.content.verify.lookup import NeedsWholeZone, Owners, VersionLookup
from secondaryd.content.verify.rrsets import Owner
from secondaryd.content.verify.signatures import MAX_CHECKS_PER_NAME, Validity, checker_for
from secondaryd.wire.constants import DNSKEY, NSEC3PARAM, RRSIG
from secondaryd.wire.record import Malformed

__all__ = ["NeedsWholeZone", "verify"]


def verify(
    origin: bytes,
    before: VersionLookup,
    after: VersionLookup,
    changed: Iterable[bytes],
    now: float,
    anchors: Sequence[Path],
) -> Iterator[Validity]:
    """Yields after each small step, with the span in which the new signatures hold. Raises VerificationError."""
    old, new = Owners(origin, before), Owners(origin, after)
    old_apex, apex = old.at(origin), new.at(origin)
    if any(apex.rdatas(rtype) != old_apex.rdatas(rtype) for rtype in (DNSKEY, NSEC3PARAM)):
        raise NeedsWholeZone
    checker, affected = checker_for(apex, now, anchors), dict.fromkeys([origin, *changed])
    for name in list(affected):
        if old.hides_below(name) != new.hides_below(name):
            affected |= dict.fromkeys(new.below(name))
        yield checker.validity
    for name in affected:
        owner = new.at(name)
        checker.check(owner, sorted(owner.signed_types() - _still_signed(old.at(name), owner, apex)))
        yield checker.validity
    try:
        parameters = nsec3_parameters(apex)
        chain = neighbours.Nsec3Change(old, new, parameters) if parameters else neighbours.NsecChange(old, new)
        for _ in chain.check(affected):
            yield checker.validity
    except Malformed as error:
        raise VerificationError(f"the denial chain has a {error}") from None


def _still_signed(old: Owner, new: Owner, apex: Owner) -> set[int]:
    """The types that were checked in the old version, and have kept their records and their signatures."""
    if len(new.rrsets.get(RRSIG, ())) * len(apex.rrsets[DNSKEY]) > MAX_CHECKS_PER_NAME:
        return set()  # Their tries may count against the name's limit.
    signatures = {*old.rrsets.get(RRSIG, ())} ^ {*new.rrsets.get(RRSIG, ())}
    kept = {rtype for rtype in old.signed_types() if old.rdatas(rtype) == new.rdatas(rtype)}
    return kept - {signature.covers for signature in signatures}
