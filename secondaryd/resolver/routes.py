"""Where the configuration sends each name."""

import ipaddress
from enum import Enum, auto

from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import DS
from secondaryd.wire.name import ROOT, parent


class RouteKind(Enum):
    HINTS = auto()
    STUB = auto()
    FORWARD = auto()
    REFERRAL = auto()  # From one of the daemon's own zones.


class ZoneRoute:
    """`local`: its servers include this machine, so its referrals may lead here too.

    `public`: they include one on the public internet.
    `hints`: for a copy of the root on this machine, the servers to ask when it fails (RFC 8806 §3).
    `referral`: in place of servers, a delegation with its glue.
    """

    def __init__(self, zone: bytes, kind: RouteKind, servers: tuple[UpstreamServer, ...]) -> None:
        self.zone = zone
        self.kind = kind
        self.servers = servers
        self.referral: list[Entry] | None = None
        self.hints: tuple[UpstreamServer, ...] = ()
        self.forwards: bool = kind is RouteKind.FORWARD
        self.primed: bool = kind is RouteKind.HINTS  # Whether priming may replace its servers.
        self.local: bool = any(map(_is_loopback, servers))
        self.public: bool = any(ipaddress.ip_address(server.host).is_global for server in servers)

    def is_same(self, other: "ZoneRoute | None") -> bool:
        """A reload makes new objects for the routes that it leaves as they were."""
        return other is not None and (self.zone, self.kind, self.servers) == (other.zone, other.kind, other.servers)

    def path(self, name: bytes) -> list[bytes]:
        """The name and those above it, as far as the route's zone."""
        path = []
        while len(name) >= len(self.zone):
            path.append(name)
            if not name[0]:
                break
            name = parent(name)
        return path


def holder(name: bytes, rtype: int) -> bytes:
    """A name in the zone that holds an RRset: DS records are the parent's."""
    return parent(name) if rtype == DS else name


class RouteTable:
    """The closest zone wins. For the same zone a stub beats a forwarder, and that beats the root hints."""

    def __init__(self, settings: Settings) -> None:
        hints = tuple(server for server in settings.root_hints if settings.may_reach(server.host))
        tables = {
            RouteKind.HINTS: {ROOT: hints},
            RouteKind.FORWARD: settings.forwarders,
            RouteKind.STUB: settings.stubs,
        }
        self._routes = {
            zone.lower(): ZoneRoute(zone.lower(), kind, tuple(servers))
            for kind, table in tables.items()
            for zone, servers in table.items()
            if servers
        }
        self.zones = frozenset(self._routes)
        root = self._routes.get(ROOT)
        if root is not None and root.kind is RouteKind.STUB and root.local:
            root.hints = hints

    def find(self, name: bytes, rtype: int = 0) -> ZoneRoute | None:
        above = holder(name, rtype)
        while above not in self._routes:
            if not above[0]:
                return self._routes.get(name)  # With no way to the parent, the child can answer for DS.
            above = parent(above)
        return self._routes[above]

    def rerouted(self, old: "RouteTable") -> list[bytes]:
        """Zones that gained or lost a route of their own under another, whose view of them may differ."""
        gained, lost = self._routes.keys() - old._routes.keys(), old._routes.keys() - self._routes.keys()
        return [zone for zone in gained if old.find(zone)] + [zone for zone in lost if self.find(zone)]

    def withdrew(self, old: "RouteTable") -> bool:
        """Whether some names that had a route now have none."""
        return any(self.find(zone) is None for zone in old._routes)


def _is_loopback(server: UpstreamServer) -> bool:
    return ipaddress.ip_address(server.host).is_loopback
