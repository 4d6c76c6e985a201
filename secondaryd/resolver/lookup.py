"""Finding the entry that speaks for a name and type, without asking anyone."""

from secondaryd.resolver.budget import Budget, Exhausted, Failure
from secondaryd.resolver.cache.cache import RecordCache
from secondaryd.resolver.cache.entry import APEX_TYPES, BOGUS, DELEGATION, INSECURE, NO_NAME, SECURE, UNCHECKED, Entry
from secondaryd.resolver.dnssec.aggressive import synthesize
from secondaryd.resolver.dnssec.anchors import Anchors
from secondaryd.resolver.local.data import LocalData
from secondaryd.resolver.routes import RouteKind, RouteTable, ZoneRoute, holder
from secondaryd.resolver.secondary import ZoneSource
from secondaryd.resolver.served import ServedZones, Unserved
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import AAAA, ANY, CNAME, DNAME, DNSKEY, DS, HTTPS, NSEC, RRSIG, SVCB, A
from secondaryd.wire.ede import EDE_NOT_AUTHORITATIVE
from secondaryd.wire.name import ROOT, parent
from secondaryd.wire.text import name_to_text

_IPV6_LOOPBACK = (1).to_bytes(16)


class NoRoute(Failure):
    def __init__(self, name: bytes) -> None:
        super().__init__(EDE_NOT_AUTHORITATIVE, f"no stub, forwarder or root hints lead to {name_to_text(name)}")


class Lookup:
    """The cache as the present settings let us see it. What lies above a route's zone says nothing about it."""

    def __init__(self, cache: RecordCache, settings: Settings, counters: dict[str, int]) -> None:
        self.cache, self.counters = cache, counters
        self.settings, self.routes, self.anchors = settings, RouteTable(settings), Anchors(settings)
        self.local = LocalData(settings, self.routes)
        self.served: ServedZones | None = None

    def serve_from(self, source: ZoneSource | None) -> None:
        """Begin or cease to answer from the daemon's own zones."""
        if source is None:
            self.served = None
        elif self.served is None:
            self.served = ServedZones(source, self.cache, self.settings, self.routes, self.anchors)

    def reconfigure(self, settings: Settings) -> None:
        routes, anchors = RouteTable(settings), Anchors(settings)
        self.cache.reconfigure(settings)
        for zone in routes.rerouted(self.routes):
            self.cache.forget(zone)
        if settings.local_zones != self.settings.local_zones:
            self.cache.forget(ROOT)  # Any name may have changed its source.
        for zone in anchors.changed(self.anchors):
            self.cache.revalidate(zone)
        if routes.withdrew(self.routes):
            self.cache.drop_dependents()
        if (settings.root_hints, settings.priming) != (self.settings.root_hints, self.settings.priming):
            self.cache.discard(ROOT, DELEGATION)
        if _local_inputs(settings) != _local_inputs(self.settings):
            self.local = LocalData(settings, routes)
        self.settings, self.routes, self.anchors = settings, routes, anchors
        if self.served is not None:
            self.served.reconfigure(settings, routes, anchors)

    def find_local(self, name: bytes, rtype: int) -> Entry | None:
        """It comes before all else for clients and for name servers' addresses, but has no part in a chain of trust."""
        tops = self.local.tops
        if _top_of(name) not in tops and ROOT not in tops:
            return None
        entry = self.local.find(name, rtype, self.cache.now())
        if entry is not None and self.served is not None:
            origin = self.served.origin_of(name, 0)
            if origin is not None and self.local.gives_way(name, origin):
                return None
        return entry

    def find_served(self, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        """The answer from one of the daemon's own zones, if it has one. Raises Failure."""
        entries = None if self.served is None else self.served.find(name, rtype, budget)
        return None if entries is None or entries[0].slot == DELEGATION else self.settled(entries[0])

    def route_for(self, name: bytes, rtype: int, budget: Budget) -> ZoneRoute:
        """Like `route`, but one of the daemon's own zones may delegate the name. Raises Failure."""
        return self._route_after(None if self.served is None else self.served.find(name, rtype, budget), name, rtype)

    def _route_after(self, referral: list[Entry] | None, name: bytes, rtype: int) -> ZoneRoute:
        """A forwarder or a stub that is set for the same zone keeps the names that the zone delegates."""
        if referral is None or referral[0].slot != DELEGATION:
            return self.route(name, rtype)
        configured = self.routes.find(name, rtype)
        if configured is not None and not configured.primed and configured.zone == referral[0].zone:
            return configured
        route = ZoneRoute(referral[0].name, RouteKind.REFERRAL, ())
        route.referral = referral
        route.local = (configured is not None and configured.local) or any(map(_has_loopback, referral))
        return route

    def route(self, name: bytes, rtype: int) -> ZoneRoute:
        if (route := self.routes.find(name, rtype)) is None:
            raise NoRoute(name)
        return route

    def anchor(self, name: bytes, rtype: int) -> bytes | None:
        return self.anchors.above(holder(name, rtype)) if self.anchors.zones else None

    def is_above_anchor(self, entry: Entry, name: bytes, rtype: int) -> bool:
        """Whether a DNAME would speak for a name whose trust anchor has no say over it."""
        return len(entry.name) < len(name) and len(entry.name) < len(self.anchor(name, rtype) or b"")

    def get(self, name: bytes, slot: int, budget: Budget) -> Entry | None:
        if self.served is not None and slot in (DS, DNSKEY) and (own := self.find_served(name, slot, budget)):
            return own if own.key == (name, slot) else None
        seen = budget.seen.get((name, slot)) if budget.seen else None
        return seen or self.cache.get(name, slot)

    def find(self, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        """The RRset, an alias or a denial, which may not be validated yet. Raises Failure."""
        own = None if self.served is None else self.served.find(name, rtype, budget)
        if own is not None and own[0].slot != DELEGATION:
            return self.settled(own[0])
        route = self._route_after(own, name, rtype)
        entry = self._search(route, name, rtype, budget)
        return self.settled(entry) if entry else self._synthesize(route, name, rtype, budget)

    def find_stale(self, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        try:
            if self.find_served(name, rtype, budget) is not None:
                return None
            return self._search(self.route_for(name, rtype, budget), name, rtype, None)
        except (NoRoute, Unserved):
            return None

    def settled(self, entry: Entry) -> Entry:
        """Mark an entry insecure if there is nothing to validate it from. Signatures themselves are not signed."""
        if entry.security is UNCHECKED and (
            (entry.slot == RRSIG and entry.rrset) or not self.anchor(entry.name, entry.rtype)
        ):
            entry.security, entry.checked = INSECURE, self.cache.epoch
        return entry

    def make_room(self, route: ZoneRoute, entry: Entry) -> None:
        """What came from above a local zone's delegation is of no use below it, and must not keep this entry out."""
        held = self.cache.get(entry.name, entry.slot)
        if held is not None and len(held.zone) < len(route.zone):
            self.cache.remove(held)

    def _get_routed(self, route: ZoneRoute, name: bytes, slot: int, budget: Budget | None) -> Entry | None:
        """Asked for DS, the route above may have said that this route's zone is absent, or an alias."""
        entry = self.cache.get_stale(name, slot) if budget is None else self.get(name, slot, budget)
        if entry is None or len(entry.zone) >= len(route.zone):
            return entry
        return entry if route.forwards and entry.server in route.servers else None

    def _search(self, route: ZoneRoute, name: bytes, rtype: int, budget: Budget | None) -> Entry | None:
        """Without a budget, it finds stale entries too."""
        entry = self._get_routed(route, name, rtype, budget) or self._get_routed(route, name, NO_NAME, budget)
        if entry is not None and (entry.slot != NO_NAME or _denies_type(entry, rtype, route)):
            return entry
        alias = None if rtype in (ANY, RRSIG, NSEC) else self._get_routed(route, name, CNAME, budget)
        if alias and alias.rrset and _redirects(alias, rtype):
            return alias
        above = name
        while above[0]:
            above = parent(above)
            if len(above) < len(route.zone):
                break
            dname = self._get_routed(route, above, DNAME, budget)
            absent = self._get_routed(route, above, NO_NAME, budget)
            if dname and dname.rrset and dname.security is not BOGUS:
                return None if self.is_above_anchor(dname, name, rtype) else dname
            if absent and _denies_subtree(absent, route):
                return absent if self.anchors.above(above) == self.anchor(name, rtype) else None
        return None

    def _synthesize(self, route: ZoneRoute, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        rings = self.cache.rings_above(holder(name, rtype)) if self.settings.aggressive else []
        if not rings or (anchor := self.anchor(name, rtype)) is None:
            return None
        if len(rings[0].zone) < max(len(anchor), len(route.zone)):
            return None
        try:
            entry = synthesize(self.cache, rings[0], name, rtype, budget)
        except Exhausted:
            return None  # RFC 8198 appendix A
        self.counters["synthesized"] += entry is not None
        return entry


def _top_of(name: bytes) -> bytes:
    at = 0
    while name[at] and name[at + name[at] + 1]:
        at += name[at] + 1
    return name[at:]


def _has_loopback(glue: Entry) -> bool:
    if glue.rrset is None:
        return False
    if glue.rtype == A:
        return 127 in [packed[0] for packed in glue.rrset.rdatas]
    return glue.rtype == AAAA and _IPV6_LOOPBACK in glue.rrset.rdatas


def _local_inputs(settings: Settings) -> tuple[object, ...]:
    hints = settings.root_hints, settings.ipv4, settings.ipv6
    return settings.local_records, settings.special_zones, settings.stubs, settings.forwarders, hints


def _redirects(alias: Entry, rtype: int) -> bool:
    """A cached CNAME record may be at an apex without our knowing, where it must not hide the chain of trust."""
    at_apex = alias.zone == alias.name
    if rtype in (DS, DNSKEY) or (at_apex and rtype in APEX_TYPES):
        return rtype in alias.given_for and not (at_apex and rtype == DS)
    return True


def _denies_type(absent: Entry, rtype: int, route: ZoneRoute) -> bool:
    return not absent.given_for or rtype in absent.given_for or _denies_subtree(absent, route)


def _denies_subtree(entry: Entry, route: ZoneRoute) -> bool:
    """RFC 8020. Some servers deny empty non-terminals, so believe only a proof or the operator's own stub.

    A stub may be a load balancer too, so it is not believed if it has denied only the types that those do not know.
    """
    if entry.security is SECURE:
        return True
    if entry.given_for and set(entry.given_for) <= {HTTPS, SVCB}:
        return False
    return (
        entry.security is INSECURE and route.kind is RouteKind.STUB and entry.zone == route.zone and entry.authoritative
    )
