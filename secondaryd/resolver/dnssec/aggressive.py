"""Answers made from proofs that are already cached (RFC 8198), with the TTLs of RFC 9077."""

from secondaryd.resolver.budget import DEADLINE, Budget
from secondaryd.resolver.cache.cache import RecordCache
from secondaryd.resolver.cache.entry import (
    APEX_PROOF,
    MAX_DENIAL_TTL,
    NO_NAME,
    PROOF,
    SECURE,
    WILDCARD,
    Entry,
)
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.cache.rings import Ring
from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.cache.spans import Span
from secondaryd.resolver.dnssec.denial import Conclusion, Prover
from secondaryd.resolver.dnssec.evidence import Validation
from secondaryd.wire.constants import ANY, CNAME, DNSKEY, DS, NSEC, RRSIG, SOA
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Soa


def keep_proofs(cache: RecordCache, entry: Entry, validation: Validation) -> None:
    """Keep the parts of a newly validated entry that also speak of other names."""
    zone = validation.zone
    if not entry.zone_is_current or not entry.alive or cache.now() > entry.stored + DEADLINE:
        return  # After that long, the markers no longer show what has changed since.
    if not validation.spans or cache.markers.judge_subtree(zone, entry.epoch) is Verdict.OVERTAKEN:
        return

    def part(rrset: RRset, slot: int, expires: float) -> Entry:
        kept = Entry(rrset.name, slot, zone, rrset, (), entry.stored, expires, SECURE)
        kept.epoch, kept.server = cache.epoch, entry.server
        return kept

    has_soa = entry.proof[0].rtype == SOA  # Then it has limited the entry already. A wildcard's proof comes with none.
    expires = entry.expires if has_soa else min(entry.expires, entry.stored + _denial_ttl(cache, zone))
    for span in validation.spans:
        if not span.opt_out:
            cache.rings.add(
                span, part(span.rrset, (APEX_PROOF if span.rrset.name == zone else PROOF) + span.rrset.rtype, expires)
            )
    if has_soa and entry.proof[0].name == zone:
        cache.put(part(entry.proof[0], PROOF + SOA, expires))
    if validation.wildcard and entry.rrset and entry.security is SECURE:
        cache.put(part(entry.rrset.renamed(validation.wildcard), WILDCARD + entry.rrset.rtype, entry.expires))


def _denial_ttl(cache: RecordCache, zone: bytes) -> float:
    """How long the zone's proofs may be used, by its cached SOA record (RFC 9077 §3.4)."""
    soa = cache.get(zone, PROOF + SOA) or cache.get(zone, SOA)
    if soa is None or soa.rrset is None:
        return MAX_DENIAL_TTL
    return min(soa.rrset.ttl, Soa.from_rdata(soa.rrset.rdatas[0]).minimum, MAX_DENIAL_TTL)


def synthesize(cache: RecordCache, ring: Ring, name: bytes, rtype: int, budget: Budget) -> Entry | None:
    """An entry for the question, if the ring proves one. It lives no longer than any of its parts."""
    if rtype in (ANY, RRSIG, NSEC):
        return None
    now, barrier, limit = cache.now(), ring.barrier(name), _denial_ttl(cache, ring.zone)
    holders: dict[bytes, Entry] = {}

    def expiry(holder: Entry) -> float:
        return min(holder.expires, holder.stored + limit)

    def find(point: bytes) -> Span | None:
        found = ring.find(point)
        if found is None or expiry(found[1]) <= now or found[1].epoch < barrier:
            return None
        holders[found[0].start] = found[1]
        return found[0]

    prover = Prover(ring.zone, ring.hashing, find, budget.count_search_hash)
    entry = _expansion(cache, ring.zone, prover, name, rtype) or _denial(cache, ring.zone, prover, name, rtype)
    if entry is None:
        return None
    for start, span in prover.used.items():
        holders[start].used = True
        entry.proof += (span.rrset,)
        entry.expires = min(entry.expires, expiry(holders[start]))
    # Stored under its own name, it dies with an EXPIRE for that name like any other entry.
    cache.put(entry, cold=True)
    return entry


def _expansion(cache: RecordCache, zone: bytes, prover: Prover, name: bytes, rtype: int) -> Entry | None:
    for source in [above for above in ancestors(name)[1:] if len(above) >= len(zone)]:
        data = cache.get(b"\1*" + source, WILDCARD + rtype) or cache.get(b"\1*" + source, WILDCARD + CNAME)
        if data and data.rrset and data.zone == zone and rtype not in (DS, DNSKEY):
            if prover.allow_expansion(name, source):
                rrset = data.rrset.renamed(name)
                return Entry(name, data.rtype, zone, rrset, (), cache.now(), data.expires, SECURE)
            prover.used.clear()
    return None


def _denial(cache: RecordCache, zone: bytes, prover: Prover, name: bytes, rtype: int) -> Entry | None:
    soa = cache.get(zone, PROOF + SOA)
    if soa is None or soa.rrset is None:
        return None
    denial = prover.deny(name, rtype)
    if denial is None or denial.conclusion is Conclusion.NO_EXACT_NAME:
        return None
    slot = NO_NAME if denial.conclusion is Conclusion.NO_NAME else rtype
    entry = Entry(name, slot, zone, None, (soa.rrset,), cache.now(), soa.expires, SECURE)
    entry.delegates = denial.at_cut
    return entry
