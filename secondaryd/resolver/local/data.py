"""Answers from local records. No I/O."""

from collections.abc import Iterable

from secondaryd.resolver.cache.entry import INSECURE, NO_NAME, Entry
from secondaryd.resolver.cache.rrset import RRset, gather
from secondaryd.resolver.local.special import is_answered_locally, is_kept_inside, special_zone
from secondaryd.resolver.routes import RouteTable, ZoneRoute
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import ANY, CNAME, DNSKEY, DS, SOA
from secondaryd.wire.name import ancestors, is_within
from secondaryd.wire.record import Record, Soa

_ByType = dict[int, RRset]


class LocalData:
    """A name with records is answered here alone. So is every name in a zone that has an SOA record.

    A stub or forwarder further down takes its own names out of such a zone, or away from a wildcard.
    `tops` are the top-level domains in which it has anything, or the root.
    """

    def __init__(self, settings: Settings, routes: RouteTable) -> None:
        self._routes = routes
        self._special = settings.special_zones
        own = {record.owner for record in settings.local_records if record.rtype == SOA}
        special = [
            zone
            for zone in settings.special_zones
            if is_answered_locally(zone, routes.find(zone, 0)) and own.isdisjoint(ancestors(zone))
        ]
        self._nodes = _nodes(record for zone in special for record in special_zone(zone))
        for name, node in _nodes(settings.local_records).items():
            self._nodes[name] = {**self._nodes.get(name, {}), **node}
        self._own = {record.owner for record in settings.local_records}
        self._answered = frozenset(special)
        self._soas = {name: node[SOA] for name, node in self._nodes.items() if SOA in node}
        self._existing = {above for name in (*self._nodes, *routes.zones) for above in ancestors(name)}
        self._wildcards = {name[2:]: node for name, node in self._nodes.items() if name.startswith(b"\1*")}
        self._subtrees = self._soas.keys() | self._wildcards.keys()
        self.tops = {ancestors(name)[-2] if name[0] else name for name in (*self._nodes, *self._subtrees)}

    def find(self, name: bytes, rtype: int, now: float) -> Entry | None:
        path = ancestors(name)
        node = self._nodes.get(name)
        if node is None and self._subtrees.isdisjoint(path):
            return None
        route = self._routes.find(name, 0)
        floor = len(route.zone) if route else 0
        soa = next((self._soas[above] for above in path if above in self._soas and len(above) >= floor), None)
        if node is None and name not in self._existing:
            encloser = next(above for above in path if above in self._existing)
            node = self._wildcards.get(encloser) if len(encloser) >= floor else None
        if soa is None and (node is None or (rtype in (DS, DNSKEY) and rtype not in node)):
            return None  # A client that validates needs the real chain of trust past a name that we override.
        if node is None:
            return _denial(name, rtype if name in self._existing else NO_NAME, soa, now)
        slot = next(iter(node)) if rtype == ANY else rtype if rtype in node else CNAME
        if slot not in node:
            return _denial(name, rtype, soa, now)
        rrset = node[slot].renamed(name)
        return _entry(name, ANY if rtype == ANY else slot, rrset, (), rrset.ttl, now)

    def gives_way(self, name: bytes, origin: bytes) -> bool:
        """Whether a zone that the daemon serves replaces the special-use zone that has answered for a name."""
        special = next((zone for zone in ancestors(name) if zone in self._answered), None)
        return name not in self._own and special is not None and len(origin) >= len(special)

    def kept_inside(self, name: bytes, route: ZoneRoute) -> bytes | None:
        """The special-use zone of a name that must go no further than the route's own servers."""
        return next((zone for zone in ancestors(name) if zone in self._special and is_kept_inside(zone, route)), None)

    def rrsets(self, name: bytes, subtree: bool) -> list[RRset]:
        names = [other for other in self._nodes if is_within(other, name)] if subtree else [name]
        return [rrset for other in names for rrset in self._nodes.get(other, {}).values()]


def special_denial(zone: bytes, name: bytes, rtype: int, now: float) -> Entry:
    """What an empty special-use zone says."""
    return _denial(name, rtype if name == zone else NO_NAME, gather(special_zone(zone))[zone, SOA], now)


def _nodes(records: Iterable[Record]) -> dict[bytes, _ByType]:
    nodes: dict[bytes, _ByType] = {}
    for (name, rtype), rrset in gather(records).items():
        nodes.setdefault(name, {})[rtype] = rrset
    return nodes


def _denial(name: bytes, slot: int, soa: RRset | None, now: float) -> Entry:
    if soa is None:
        return _entry(name, slot, None, (), 0, now)
    return _entry(name, slot, None, (soa,), min(soa.ttl, Soa.from_rdata(soa.rdatas[0]).minimum), now)


def _entry(name: bytes, slot: int, rrset: RRset | None, proof: tuple[RRset, ...], ttl: int, now: float) -> Entry:
    entry = Entry(name, slot, name, rrset, proof, now, now + ttl, INSECURE)
    entry.authoritative = True
    return entry
