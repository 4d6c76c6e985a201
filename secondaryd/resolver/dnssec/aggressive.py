"""Answers made from proofs that are already cached (RFC 8198), with the TTLs of RFC 9077."""

from dataclasses import replace

from secondaryd.resolver.cache.cache import Cache
from secondaryd.resolver.cache.entry import APEX_PROOF, MAX_DENIAL_TTL, NO_NAME, PROOF, WILDCARD, Entry, Security
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.cache.rings import Ring
from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.dnssec.denial import Denial, Finding, Prover
from secondaryd.resolver.dnssec.evidence import Outcome
from secondaryd.resolver.dnssec.spans import Span
from secondaryd.resolver.work import DEADLINE, Work
from secondaryd.wire.constants import ANY, CNAME, NSEC, RRSIG, SOA
from secondaryd.wire.record import Soa


def keep_proofs(cache: Cache, entry: Entry, outcome: Outcome) -> None:
    """Keep the parts of a newly validated entry that also speak of other names."""
    zone = outcome.zone
    if not entry.zone_is_current or not entry.alive or cache.now() > entry.stored + DEADLINE:
        return  # After that long, the markers no longer show what has changed since.
    if not outcome.spans or cache.markers.judge_subtree(zone, entry.epoch) is Verdict.OVERTAKEN:
        return

    def part(rrset: RRset, slot: int, expires: float) -> Entry:
        return Entry(
            rrset.name, slot, zone, rrset, (), entry.stored, expires, Security.SECURE, epoch=cache.markers.epoch
        )

    expires = min(entry.expires, entry.stored + _denial_ttl(cache, zone, entry))
    for span in outcome.spans:
        if not span.opt_out:
            cache.rings.add(
                span, part(span.rrset, (APEX_PROOF if span.rrset.name == zone else PROOF) + span.rrset.rtype, expires)
            )
    if entry.proof[0].rtype == SOA and entry.proof[0].name == zone:
        cache.put(part(entry.proof[0], PROOF + SOA, expires))
    if outcome.wildcard and entry.rrset and entry.security is Security.SECURE:
        cache.put(part(entry.rrset._replace(name=outcome.wildcard), WILDCARD + entry.rrset.rtype, entry.expires))


def _denial_ttl(cache: Cache, zone: bytes, entry: Entry) -> float:
    """A denial has been limited by its own SOA record. A wildcard's proof comes with none, so use a cached one."""
    soa = None if entry.proof[0].rtype == SOA else cache.get(zone, PROOF + SOA) or cache.get(zone, SOA)
    if soa is None or soa.rrset is None:
        return MAX_DENIAL_TTL
    return min(soa.rrset.ttl, Soa.from_rdata(soa.rrset.rdatas[0]).minimum, MAX_DENIAL_TTL)


def synthesize(cache: Cache, ring: Ring, name: bytes, rtype: int, work: Work) -> Entry | None:
    """An entry for the question, if the ring proves one. It lives no longer than any of its parts."""
    if rtype in (ANY, RRSIG, NSEC):
        return None
    now, barrier = cache.now(), ring.barrier(name)
    holders: dict[bytes, Entry] = {}

    def find(point: bytes) -> Span | None:
        found = ring.find(point)
        if found is None or found[1].expires <= now or found[1].epoch < barrier:
            return None
        holders[found[0].start] = found[1]
        return found[0]

    prover = Prover(ring.zone, ring.hashing, find, work.count_hash)
    denial = prover.deny(name, rtype)
    if denial is None or (base := _base(cache, ring.zone, denial, rtype)) is None or base.rrset is None:
        return None
    parts = [holders[start] for start in prover.used]
    for part in parts:
        part.used = True
    proof = tuple([span.rrset for span in prover.used.values()])
    entry = replace(
        base, name=name, stored=now, expires=min(p.expires for p in (base, *parts)), alive=False, used=False
    )
    if denial.finding is Finding.NO_EXACT_NAME:
        entry.slot, entry.rrset, entry.proof = base.rtype, base.rrset._replace(name=name), proof
    else:
        entry.slot = NO_NAME if denial.finding is Finding.NO_NAME else rtype
        entry.rrset, entry.proof, entry.delegates = None, (base.rrset, *proof), denial.at_cut
    # Stored under its own name, it dies with an EXPIRE for that name like any other entry.
    cache.put(entry, cold=True)
    return entry


def _base(cache: Cache, zone: bytes, denial: Denial, rtype: int) -> Entry | None:
    """What an answer needs besides its spans: the wildcard's data, or the SOA record."""
    if denial.finding is Finding.NO_EXACT_NAME:
        found = cache.get(denial.wildcard, WILDCARD + rtype) or cache.get(denial.wildcard, WILDCARD + CNAME)
        return found if found and found.zone == zone else None
    return cache.get(zone, PROOF + SOA)
