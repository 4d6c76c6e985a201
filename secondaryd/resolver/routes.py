"""Where the configuration sends each name."""

import ipaddress
from enum import Enum, auto
from typing import NamedTuple

from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import DS
from secondaryd.wire.name import ROOT, ancestors, parent


class RouteKind(Enum):
    HINTS = auto()
    STUB = auto()
    FORWARD = auto()


class Route(NamedTuple):
    """`local`: its servers include this machine, so its referrals may lead here too."""

    zone: bytes
    kind: RouteKind
    servers: tuple[UpstreamServer, ...]
    local: bool

    def path(self, name: bytes) -> list[bytes]:
        """The name and those above it, as far as the route's zone."""
        return [above for above in ancestors(name) if len(above) >= len(self.zone)]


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
            zone.lower(): Route(zone.lower(), kind, tuple(servers), any(map(_is_loopback, servers)))
            for kind, table in tables.items()
            for zone, servers in table.items()
            if servers
        }

    def find(self, name: bytes, rtype: int = 0) -> Route | None:
        for above in ancestors(holder(name, rtype)):
            if route := self._routes.get(above):
                return route
        return self._routes.get(name)  # With no way to the parent, the child can answer for DS.

    def rerouted(self, old: "RouteTable") -> list[bytes]:
        """Zones that gained or lost a route of their own under another, whose view of them may differ."""
        gained, lost = self._routes.keys() - old._routes.keys(), old._routes.keys() - self._routes.keys()
        return [zone for zone in gained if old.find(zone)] + [zone for zone in lost if self.find(zone)]

    def withdrew(self, old: "RouteTable") -> bool:
        """Whether some names that had a route now have none."""
        return any(self.find(zone) is None for zone in old._routes)


def _is_loopback(server: UpstreamServer) -> bool:
    return ipaddress.ip_address(server.host).is_loopback
