"""Finding the entry that speaks for a name and type, without asking anyone."""

from collections import Counter
from collections.abc import Callable

from secondaryd.resolver.budget import Budget, Exhausted, Failure
from secondaryd.resolver.cache.cache import RecordCache
from secondaryd.resolver.cache.entry import APEX_TYPES, NO_NAME, Entry, Security
from secondaryd.resolver.dnssec.aggressive import synthesize
from secondaryd.resolver.dnssec.anchors import Anchors
from secondaryd.resolver.routes import Route, RouteKind, RouteTable, holder
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import ANY, CNAME, DNAME, DNSKEY, DS, NSEC, RRSIG
from secondaryd.wire.ede import EDE_NOT_AUTHORITATIVE
from secondaryd.wire.text import name_to_text

_Get = Callable[[bytes, int], Entry | None]


class NoRoute(Failure):
    def __init__(self, name: bytes) -> None:
        super().__init__(EDE_NOT_AUTHORITATIVE, f"no stub, forwarder or root hints lead to {name_to_text(name)}")


class Lookup:
    """The cache as the present settings let us see it. What lies above a route's zone says nothing about it."""

    def __init__(self, cache: RecordCache, settings: Settings, counters: Counter[str]) -> None:
        self.cache, self.counters = cache, counters
        self.settings, self.routes, self.anchors = settings, RouteTable(settings), Anchors(settings)

    def reconfigure(self, settings: Settings) -> None:
        routes, anchors = RouteTable(settings), Anchors(settings)
        self.cache.reconfigure(settings)
        for zone in routes.rerouted(self.routes):
            self.cache.forget(zone)
        for zone in anchors.changed(self.anchors):
            self.cache.revalidate(zone)
        if routes.withdrew(self.routes):
            self.cache.drop_dependents()
        self.settings, self.routes, self.anchors = settings, routes, anchors

    def route(self, name: bytes, rtype: int) -> Route:
        if (route := self.routes.find(name, rtype)) is None:
            raise NoRoute(name)
        return route

    def anchor(self, name: bytes, rtype: int) -> bytes | None:
        return self.anchors.above(holder(name, rtype))

    def is_above_anchor(self, entry: Entry, name: bytes, rtype: int) -> bool:
        """Whether a DNAME would speak for a name whose trust anchor has no say over it."""
        return len(entry.name) < len(self.anchor(name, rtype) or b"")

    def get(self, name: bytes, slot: int, budget: Budget) -> Entry | None:
        return budget.seen.get((name, slot)) or self.cache.get(name, slot)

    def find(self, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        """The RRset, an alias or a denial, which may not be validated yet. Raises Failure."""
        route = self.route(name, rtype)
        entry = self._search(lambda name, slot: self.get(name, slot, budget), route, name, rtype)
        return self.settled(entry) if entry else self._synthesize(route, name, rtype, budget)

    def find_stale(self, name: bytes, rtype: int) -> Entry | None:
        return self._search(self.cache.get_stale, self.route(name, rtype), name, rtype)

    def settled(self, entry: Entry) -> Entry:
        """Mark an entry insecure if there is nothing to validate it from. Signatures themselves are not signed."""
        if entry.security is Security.UNCHECKED and (
            (entry.slot == RRSIG and entry.rrset) or not self.anchor(entry.name, entry.rtype)
        ):
            entry.security, entry.checked = Security.INSECURE, self.cache.epoch
        return entry

    def _search(self, source: _Get, route: Route, name: bytes, rtype: int) -> Entry | None:
        def get(name: bytes, slot: int) -> Entry | None:
            """Asked for DS, the route above may have said that this route's zone is absent, or an alias."""
            entry = source(name, slot)
            if entry is None or len(entry.zone) >= len(route.zone):
                return entry
            return entry if route.kind is RouteKind.FORWARD and entry.server in route.servers else None

        if entry := get(name, rtype) or get(name, NO_NAME):
            return entry
        alias = None if rtype in (ANY, RRSIG, NSEC) else get(name, CNAME)
        if alias and alias.rrset and _redirects(alias, rtype):
            return alias
        for above in route.path(name)[1:]:
            dname, absent = get(above, DNAME), get(above, NO_NAME)
            if dname and dname.rrset and dname.security is not Security.BOGUS:
                return None if self.is_above_anchor(dname, name, rtype) else dname
            if absent and _denies_subtree(absent, route):
                return absent if self.anchors.above(above) == self.anchor(name, rtype) else None
        return None

    def _synthesize(self, route: Route, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        rings = self.cache.rings.above(holder(name, rtype)) if self.settings.aggressive else []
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


def _redirects(alias: Entry, rtype: int) -> bool:
    """A cached CNAME record may be at an apex without our knowing, where it must not hide the chain of trust."""
    at_apex = alias.zone == alias.name
    if rtype in (DS, DNSKEY) or (at_apex and rtype in APEX_TYPES):
        return rtype in alias.alias_for and not (at_apex and rtype == DS)
    return True


def _denies_subtree(entry: Entry, route: Route) -> bool:
    """RFC 8020. Some servers deny empty non-terminals, so believe only a proof or the operator's own stub."""
    from_stub = route.kind is RouteKind.STUB and entry.zone == route.zone and entry.authoritative
    return entry.security is Security.SECURE or (entry.security is Security.INSECURE and from_stub)
