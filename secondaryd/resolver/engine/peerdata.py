"""Which answers go to sharing peers, and how theirs enter the cache."""

from collections.abc import Iterable
from typing import Protocol

from secondaryd.net.address import Endpoint
from secondaryd.resolver.budget import DEADLINE, Budget, Failure
from secondaryd.resolver.cache.entry import INSECURE, NO_NAME, SECURE, Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.cache.rrset import RRset, claims_wildcard, gather
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.result import Chain, Result
from secondaryd.resolver.routes import ZoneRoute
from secondaryd.wire.constants import ANY, DNAME, DNSKEY, DS, RRSIG
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record


class Sharer(Protocol):
    @property
    def addresses(self) -> tuple[Endpoint, ...]:
        """The peers. While there are none, nothing is prepared for them."""

    def share(self, name: bytes, rtype: int, result: Result) -> None: ...


def shareable(chain: Chain, budget: Budget) -> Chain | None:
    """The longest end of a chain that we fetched ourselves and can vouch for, if any of it is news."""
    start = len(chain.links)
    while start and _is_shareable(chain.links[start - 1][1]):
        start -= 1
    links = chain.links[start:]
    if (
        chain.rtype in (ANY, RRSIG)
        or not budget.queries
        or not any(budget.seen.get(entry.key) is entry for _, entry in links)
    ):
        return None
    end = Chain(links[0][0], chain.rtype)
    for _, entry in links:
        end.add(entry)
    return end


def _is_shareable(entry: Entry) -> bool:
    """A peer keeps only the answer section, so what needs a proof is of no use to it."""
    if entry.server is None or entry.rrset is None or entry.proof or entry.provisional or not entry.alive:
        return False
    return entry.security is SECURE or (entry.security is INSECURE and entry.authoritative)


def learn(lookup: Lookup, records: Iterable[Record], secure: bool, age: float) -> int:
    """Store a peer's answer section, and count the RRsets that were taken."""
    if lookup.cache.now() - age - DEADLINE <= lookup.cache.markers.complete_since():
        return 0  # An EXPIRE message has come since the peer's fetch, and its marker is gone.
    rrsets = gather(records)
    own = [
        rrset
        for rrset in rrsets.values()
        if rrset.rtype != RRSIG
        and not claims_wildcard(rrset)
        and not any((above, DNAME) in rrsets for above in ancestors(rrset.name)[1:])
    ]
    return sum(_take(lookup, rrset, secure, max(age, 0)) for rrset in own)


def _route_of(lookup: Lookup, rrset: RRset) -> ZoneRoute | None:
    """The way by which we would have fetched it ourselves. None if there is none, or a local zone has the answer."""
    budget = Budget(lookup.cache.epoch)
    try:
        if lookup.find_served(rrset.name, rrset.rtype, budget) is not None:
            return None
        return lookup.route_for(rrset.name, rrset.rtype, budget)
    except Failure:
        return None


def _take(lookup: Lookup, rrset: RRset, secure: bool, age: float) -> bool:
    cache, route = lookup.cache, _route_of(lookup, rrset)
    if route is None:
        return False
    now = cache.now()
    entry = Entry(
        rrset.name, rrset.rtype, route.zone, rrset, (), now, now + min(rrset.ttl - age, lookup.settings.max_ttl)
    )
    if secure and (lookup.anchor(rrset.name, rrset.rtype) or not lookup.anchors.reach(rrset.name)):
        entry.security = SECURE  # Unless a negative trust anchor covers it.
    elif not rrset.signatures and rrset.rtype not in (DS, DNSKEY):
        entry.security = INSECURE
    # Otherwise the peer did not vouch for the signatures, or other data will rest on the RRset: see for ourselves.
    if entry.expires <= now or cache.judge(entry, began=0) is not Verdict.FRESH:
        return False  # The peer's fetch may be older than any marker, even one for the servers or keys above.
    held = cache.get(entry.name, entry.slot) or cache.get(entry.name, NO_NAME)
    if held and held.is_trusted and (held.expires >= entry.expires or (held.security is SECURE and not secure)):
        return False
    cache.put(lookup.settled(entry))
    return entry.alive
