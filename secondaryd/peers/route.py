"""How to get to another server."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

from secondaryd.config.caches import CacheSettings
from secondaryd.config.remotes import Remote, with_sources
from secondaryd.net.address import Endpoint

# "xot" is TLS as RFC 9103 wants it for transfers: version 1.3, with the ALPN token agreed.
Transport = Literal["udp", "tcp", "tls", "xot", "quic", "https"]


class Route(NamedTuple):
    """All that sets one connection apart from another. Requests with equal routes can share a socket."""

    address: Endpoint
    transport: Transport = "udp"
    source: str | None = None
    tls_name: str | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    sources: tuple[str, ...] = ()  # As in a Remote

    @staticmethod
    @lru_cache(maxsize=1024)
    def for_transfers(remote: Remote) -> "Route":
        """For transfers, and the SOA queries, NOTIFY messages and updates that go with them."""
        return _route_to(remote.address, _transport_to(remote, "xot"), remote)

    @staticmethod
    def for_queries(remote: Remote) -> "Route":
        return _route_to(remote.address, _transport_to(remote, "tls"), remote)

    @staticmethod
    def for_flushes(cache: CacheSettings) -> "Route":
        assert isinstance(cache.address, Endpoint)
        return _route_to(cache.address, cache.transport, cache)

    def to_each(self, hosts: Iterable[str]) -> list["Route"]:
        """A route to a host name, at each of these addresses that it can use."""
        return [
            self._replace(address=address, source=source, sources=(), tls_name=self.server_name)
            for address, source in with_sources(hosts, self.address.port, self.source, self.sources)
        ]

    @property
    def server_name(self) -> str:
        """The name that the server's certificate must have."""
        return self.tls_name or self.address.host


def _transport_to(remote: Remote, over_tls: Transport) -> Transport:
    if remote.quic:
        return "quic"
    return over_tls if remote.tls else "udp"


def _route_to(address: Endpoint, transport: Transport, server: Remote | CacheSettings) -> Route:
    sources = server.sources if isinstance(server, Remote) else ()
    files = server.tls_ca, server.tls_cert, server.tls_key
    return Route(address, transport, server.source, server.tls_name, *files, sources)
