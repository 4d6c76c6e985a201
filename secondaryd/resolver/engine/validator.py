"""The chain of trust from an anchor down to an entry (RFC 4035 §5, RFC 6840).

An entry's validation needs only the keys of a zone at or above it, those keys only the zone's DS records, and
those only keys further up. So it always ends.
"""

from collections.abc import Callable
from functools import lru_cache

from secondaryd import log
from secondaryd.resolver.budget import Bogus, Budget, Failure, Unreachable
from secondaryd.resolver.cache.entry import (
    BOGUS,
    DELEGATION,
    INSECURE,
    NO_NAME,
    PARENT,
    SECURE,
    UNCHECKED,
    Entry,
    Security,
)
from secondaryd.resolver.cache.rrset import signer_of
from secondaryd.resolver.dnssec.aggressive import keep_proofs
from secondaryd.resolver.dnssec.evidence import EntryCheck, Validation
from secondaryd.resolver.dnssec.signatures import usable_digests
from secondaryd.resolver.lookup import Lookup, NoRoute
from secondaryd.resolver.machine import Pause, Steps
from secondaryd.resolver.routes import holder
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.fetcher import Fetcher
from secondaryd.wire.constants import DNSKEY, DS
from secondaryd.wire.dnssec import ALGORITHMS, Keys
from secondaryd.wire.ede import (
    EDE_BOGUS,
    EDE_DNSKEY_MISSING,
    EDE_NSEC_MISSING,
    EDE_RRSIGS_MISSING,
    EDE_UNSUPPORTED_ALGORITHM,
    EDE_UNSUPPORTED_DIGEST,
)
from secondaryd.wire.name import ROOT, ancestors, parent
from secondaryd.wire.text import describe, name_to_text

MAX_COPIES, MAX_SIGNED_COPIES = 8, 4  # A copy without signatures costs no checks.
MAX_DIGESTS = 16
BOGUS_TTL = 15.0
SKEWED_TTL = 5.0  # For data whose signature has expired, but by less than the allowed skew.
_COUNTERS = {security: f"validated_{security.name.lower()}" for security in Security}


class _BrokenChain(Failure):
    """The fault lies with keys or DS records further up, so another copy of the entry would not help."""


class Validator:
    def __init__(self, lookup: Lookup, fetcher: Fetcher, wall: Callable[[], float]) -> None:
        self._lookup, self._cache, self._fetcher, self._wall = lookup, lookup.cache, fetcher, wall

    def validate_in_turn(self, entry: Entry, name: bytes, rtype: int, budget: Budget) -> Steps[Entry]:
        """The checks for a burst of replies run one after another, so the processor's caches stay warm for them."""
        yield Pause()
        entry = yield from self.validate(entry, name, rtype, budget)
        yield Pause()
        return entry

    def validate(self, entry: Entry, name: bytes, rtype: int, budget: Budget) -> Steps[Entry]:
        """The entry with its verdict, or a better copy from another server."""
        avoid: set[UpstreamServer] = set()
        signed = 0
        for copies in range(1, MAX_COPIES + 1):
            if entry.security is not UNCHECKED:
                break
            try:
                return self._conclude(entry, (yield from self._examine(entry, budget)), budget)
            except _BrokenChain as failure:
                return self._conclude(entry, Validation(BOGUS, failure.error), budget)
            except Bogus as failure:
                validation = Validation(BOGUS, failure.error)
            if entry.is_served:
                if entry.zone != ROOT or self._lookup.routes.find(name, rtype) is None:
                    return self._conclude(entry, validation, budget)
                budget.avoids_local_root = True  # RFC 8806 §3
                entry = yield from self._fetcher.obtain(name, rtype, budget)
                continue
            if mended := (yield from self._as_no_data(entry, name, rtype, validation, budget)):
                return mended
            # An older copy may only have outlived its key, and one that came unasked may only lack its proof.
            if entry.server and budget.seen.get(entry.key) is entry and (name, rtype) in budget.asked:
                avoid.add(entry.server)
                self._fetcher.note_bogus(entry.server, entry.zone)
            signed += _signer(entry, list(ancestors(entry.name))) is not None
            may_retry = copies < MAX_COPIES and signed < MAX_SIGNED_COPIES
            other = (yield from self._other_copy(name, rtype, budget, avoid)) if may_retry else None
            if other is None:
                return self._conclude(entry, validation, budget)
            if budget.seen.get(entry.key) is entry:
                del budget.seen[entry.key]
            self._cache.remove(entry)
            entry = other
        return entry

    def _as_no_data(
        self, entry: Entry, name: bytes, rtype: int, failed: Validation, budget: Budget
    ) -> Steps[Entry | None]:
        """Some servers say NXDOMAIN for an empty non-terminal. Then the signed proof counts, not the RCODE."""
        if entry.key != (name, NO_NAME) or not failed.error or failed.error[0] != EDE_NSEC_MISSING:
            return None
        mended = entry.copy(rtype)
        try:
            validation = yield from self._examine(mended, budget)
        except (Bogus, _BrokenChain):
            return None
        if validation.security is not SECURE:
            return None
        budget.seen.pop(entry.key, None)
        budget.seen[mended.key] = mended
        if entry.alive:
            self._cache.put(mended)
        return self._conclude(mended, validation, budget)

    def _other_copy(self, name: bytes, rtype: int, budget: Budget, avoid: set[UpstreamServer]) -> Steps[Entry | None]:
        try:
            return (yield from self._fetcher.fetch(name, rtype, budget, avoid))
        except Unreachable:
            return None

    def _conclude(self, entry: Entry, validation: Validation, budget: Budget) -> Entry:
        cache, settings = self._cache, self._lookup.settings
        if budget.used_provisional_keys or (
            budget.began < cache.epoch and cache.markers.overtook(entry.name, entry.rtype, budget.began)
        ):
            # The keys may be out of date, so the verdict holds for this question alone.
            entry = budget.seen[entry.key] = entry.copy(entry.slot)
            entry.provisional = True
        entry.security, entry.error, entry.delegates = validation.security, validation.error, validation.delegates
        entry.checked = cache.epoch
        for rrsig in validation.signatures:  # RFC 4035 §5.3.3
            by_ttl = entry.stored + max(rrsig.original_ttl, settings.min_ttl)
            left = rrsig.seconds_left(self._wall())
            entry.expires = min(entry.expires, by_ttl, cache.now() + (left if left >= 0 else SKEWED_TTL))
        self._lookup.counters[_COUNTERS[validation.security]] += 1
        if validation.security is BOGUS:
            entry.expires = min(entry.expires, cache.now() + BOGUS_TTL)
            log.debug("validation failed", name=entry.name, error=validation.error and validation.error[1])
        elif settings.aggressive and entry.proof and not entry.is_served:
            keep_proofs(cache, entry, validation)
        return entry

    def _examine(self, entry: Entry, budget: Budget) -> Steps[Validation]:
        """Raises Bogus."""
        anchor = self._lookup.anchor(entry.name, entry.rtype)
        if anchor is None:
            return Validation(INSECURE)
        lowest = parent(entry.name) if entry.slot == NO_NAME else holder(entry.name, entry.rtype)
        path = [name for name in ancestors(lowest) if len(name) >= len(anchor)]
        if entry.slot == DNSKEY and entry.rrset and _signer(entry, path) == entry.name:
            return (yield from self._examine_keys(entry, anchor, budget))
        if entry.rtype == DNSKEY:
            path = path[1:] if entry.slot != NO_NAME else path  # Without keys, a zone cannot sign its own denial.
        if (zone := _signer(entry, path)) is None:
            return (yield from self._examine_unsigned(entry, lowest, anchor, budget))
        keys = yield from self._keys(zone, anchor, budget)
        return keys if isinstance(keys, Validation) else self._check(entry, zone, keys, budget)

    def _check(self, entry: Entry, zone: bytes, keys: Keys, budget: Budget) -> Validation:
        return EntryCheck(entry, zone, keys, self._wall(), self._lookup.settings.max_clock_skew, budget).run()

    def _examine_keys(self, entry: Entry, anchor: bytes, budget: Budget) -> Steps[Validation]:
        zone, anchors = entry.name, self._lookup.anchors
        digests = yield from self._digests(zone, anchor, budget)
        if isinstance(digests, Validation):
            return digests
        published = entry.rrset.rdatas if entry.rrset else ()
        trusted = Keys(published).vouched_for(zone, digests[:MAX_DIGESTS])
        trusted += [key for key in anchors.at(zone, DNSKEY) if key in published]
        if not trusted:
            source = "its trust anchor" if zone == anchor else "its DS records"
            raise Bogus(EDE_DNSKEY_MISSING, f"no key of {name_to_text(zone)} matches {source}")
        return self._check(entry, zone, Keys(trusted), budget)

    def _examine_unsigned(self, entry: Entry, lowest: bytes, anchor: bytes, budget: Budget) -> Steps[Validation]:
        """Unsigned data is in order only below a delegation that is proven to be unsigned."""
        path = _below(anchor, lowest)
        start = path.index(entry.zone) if entry.zone in path else 0
        if insecure := (yield from self._find_unsigned_cut(path[:start], path[start:], budget)):
            return insecure
        subject = name_to_text(entry.name) if entry.slot == NO_NAME else describe(entry.name, entry.rtype)
        raise Bogus(EDE_RRSIGS_MISSING, f"{subject}: no signature, though its zone is signed")

    def _keys(self, zone: bytes, anchor: bytes, budget: Budget) -> Steps[Keys | Validation]:
        """A zone's validated keys, or the reason why it needs none."""
        entry = self._lookup.get(zone, DNSKEY, budget)
        if entry is None or entry.security is not SECURE:
            if isinstance(digests := (yield from self._digests(zone, anchor, budget)), Validation):
                return digests
            entry = yield from self._fetcher.obtain(zone, DNSKEY, budget)
            if entry.key in ((zone, DNSKEY), (zone, NO_NAME)):
                entry = yield from self.validate(entry, zone, DNSKEY, budget)
        is_keys = entry.key == (zone, DNSKEY)  # Any copy may turn out to be an alias or NXDOMAIN instead.
        if is_keys and self._relied_on(entry, budget).security is INSECURE:
            return Validation(INSECURE, entry.error)
        if not is_keys or entry.rrset is None or _signer(entry, [zone]) is None:
            raise _BrokenChain(EDE_DNSKEY_MISSING, f"{name_to_text(zone)} has no DNSKEY records")
        return _keys_in(entry)

    def _digests(self, zone: bytes, anchor: bytes, budget: Budget) -> Steps[list[bytes] | Validation]:
        """The DS records that vouch for a zone's keys, or the reason why it needs none."""
        if zone == anchor:
            return usable_digests(self._lookup.anchors.at(zone, DS))
        if insecure := (yield from self._find_unsigned_cut(_below(anchor, parent(zone)), [zone], budget)):
            return insecure
        ds = yield from self._delegation(zone, budget)
        if ds is None or ds.rrset is None:
            raise Bogus(EDE_BOGUS, f"{name_to_text(zone)} signs records, but its parent does not delegate it")
        return usable_digests(ds.rrset.rdatas)

    def _find_unsigned_cut(self, above: list[bytes], names: list[bytes], budget: Budget) -> Steps[Validation | None]:
        """Look for an unsigned delegation at one of `names`, from the top down, so that nothing is asked below one.

        Of the names `above` them only the known cuts are tried, unless the servers fail a query for DS.
        """
        cuts = [name for name in above if self._is_known_cut(name, budget)]
        failure = None
        for name in cuts + names + [name for name in above if name not in cuts]:
            if failure is None and name in above and name not in cuts:
                break
            try:
                ds = yield from self._delegation(name, budget)
            except (Unreachable, NoRoute) as error:
                failure = failure or (error if name in names else None)
                continue
            if ds and (insecure := _insecure_below(ds)):
                return insecure
            if ds and ds.slot == NO_NAME and name in names:
                break
        if failure:
            raise failure
        return None

    def _is_known_cut(self, name: bytes, budget: Budget) -> bool:
        return any(self._lookup.get(name, slot, budget) for slot in (DELEGATION, DS, PARENT + DS))

    def _delegation(self, name: bytes, budget: Budget) -> Steps[Entry | None]:
        """The validated DS RRset at a name, or its denial. None for an alias, which is no delegation."""
        entry = self._lookup.get(name, DS, budget) or (yield from self._from_referral(name, budget))
        if entry is None:
            if name in budget.failed_ds:
                raise budget.failed_ds[name]
            try:
                entry = yield from self._fetcher.obtain(name, DS, budget)
            except Unreachable as failure:
                budget.failed_ds[name] = failure
                raise
        if entry.rrset is None or entry.slot == DS:
            entry = yield from self.validate(entry, name, DS, budget)
        return self._relied_on(entry, budget) if entry.rrset is None or entry.slot == DS else None

    def _from_referral(self, name: bytes, budget: Budget) -> Steps[Entry | None]:
        """A referral's proof that there is no DS record saves a query, if it holds."""
        entry = self._lookup.get(name, PARENT + DS, budget)
        if entry and entry.security is UNCHECKED:
            try:
                return self._conclude(entry, (yield from self._examine(entry, budget)), budget)
            except Bogus:
                self._cache.remove(entry)
        return entry if entry and entry.is_trusted else None

    def _relied_on(self, entry: Entry, budget: Budget) -> Entry:
        budget.used_provisional_keys |= entry.provisional
        if not entry.is_trusted:
            raise _BrokenChain(*entry.error or (EDE_BOGUS, f"{describe(entry.name, entry.rtype)} is bogus"))
        return entry


@lru_cache(256)
def _keys_in(entry: Entry) -> Keys:
    return Keys(entry.rrset.rdatas if entry.rrset else ())


def _below(anchor: bytes, lowest: bytes) -> list[bytes]:
    """The names from just below the anchor down to `lowest`."""
    return [name for name in reversed(ancestors(lowest)) if len(name) > len(anchor)]


def _signer(entry: Entry, path: list[bytes]) -> bytes | None:
    """The lowest of these zones that claims to have signed the entry."""
    rrsets = [entry.rrset] if entry.rrset else entry.proof
    claimed = [signer_of(signature) for rrset in rrsets for signature in rrset.signatures]
    for zone in path:
        if zone in claimed:
            return zone
    return None


def _insecure_below(ds: Entry) -> Validation | None:
    """A zone that is signed only in ways that we do not know counts as unsigned (RFC 4035 §5.2)."""
    if ds.security is INSECURE or ds.delegates:
        return Validation(INSECURE, ds.error)
    if ds.rrset is None or usable_digests(ds.rrset.rdatas):
        return None
    zone = name_to_text(ds.name)
    if any(rdata[2] in ALGORITHMS for rdata in ds.rrset.rdatas):
        return Validation(INSECURE, (EDE_UNSUPPORTED_DIGEST, f"{zone} uses an unknown DS digest"))
    return Validation(INSECURE, (EDE_UNSUPPORTED_ALGORITHM, f"{zone} uses an unknown algorithm"))
