"""A query and its response, as they were seen."""

import marshal
import socket
from functools import lru_cache
from typing import Any, NamedTuple

from secondaryd.net.batch import Route
from secondaryd.net.hosts import pack_ip
from secondaryd.net.proxy import ends_of

_packed = lru_cache(maxsize=1024)(pack_ip)


class Observed(NamedTuple):
    """`transport` is "udp", "tcp", "tls", "quic" or "https". Addresses are packed. What is unknown is empty or 0."""

    time: float
    transport: str
    client: bytes
    query: bytes
    response: bytes
    client_port: int = 0
    server: bytes = b""
    server_port: int = 0
    is_for_resolver: bool = False


def from_worker(batch: bytes) -> list[Observed]:
    """Read what `worker.tap.Tap` has sent."""
    return [at_socket(*fields) for fields in marshal.loads(batch)]


def at_socket(
    time: float,
    transport: str,
    client: bytes,
    route: Route,
    local: tuple[Any, ...],
    proxied: bytes,
    query: bytes,
    response: bytes,
) -> Observed:
    """`proxied` is what `proxy.addresses_in` gave. dnstap has one family for both ends, and a proxy may change it."""
    peer, ancillary = route
    client = client[:16]
    client_port = peer[1]
    server = _packed(local[0])[:16]
    server_port = local[1]
    for level, _, data in ancillary:  # On a wildcard address, this says which of ours was asked.
        server = data[4:8] if level == socket.IPPROTO_IP else data[:16]
    if proxied:
        client_port, asked, asked_port = ends_of(proxied)
        if len(server) != len(client):
            server = asked
            server_port = asked_port
    return Observed(time, transport, client, query, response, client_port, server, server_port)
