"""Listening sockets. They are bound once, before privileges are dropped, and are non-blocking."""

import socket
from contextlib import suppress

from secondaryd.errors import SecondarydError, reason
from secondaryd.net.address import Endpoint

UDP_BUFFER = 4 << 20
BACKLOG = 1024
# Linux's numbers, which the socket module lacks.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_OMIT = 8, 10, 23, 5


def bind_udp(address: tuple[str, int], *, shared: bool = False) -> socket.socket:
    """`shared` lets several sockets split the address's traffic."""
    sock = _bound(address, socket.SOCK_DGRAM, shared)
    for option in socket.SO_RCVBUF, socket.SO_SNDBUF:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, UDP_BUFFER)
    ipv6 = sock.family == socket.AF_INET6
    level = socket.IPPROTO_IPV6 if ipv6 else socket.IPPROTO_IP
    # Forged ICMP must not be able to make us fragment replies.
    sock.setsockopt(level, _IPV6_MTU_DISCOVER if ipv6 else _IP_MTU_DISCOVER, _PMTUDISC_OMIT)
    if sock.getsockname()[0] in ("0.0.0.0", "::"):  # Learn which address was asked, to reply from it.
        sock.setsockopt(level, socket.IPV6_RECVPKTINFO if ipv6 else _IP_PKTINFO, 1)
    return sock


def bind_tcp(address: tuple[str, int], *, shared: bool = False) -> socket.socket:
    sock = _bound(address, socket.SOCK_STREAM, shared)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.listen(BACKLOG)
    return sock


def _bound(address: tuple[str, int], kind: socket.SocketKind, shared: bool) -> socket.socket:
    host, port = address
    try:
        family, _, _, _, resolved = socket.getaddrinfo(host.encode(), port, type=kind, flags=socket.AI_NUMERICHOST)[0]
        with socket.socket(family, kind) as sock:
            sock.setblocking(False)
            if family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            if kind == socket.SOCK_STREAM:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if shared:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            sock.bind(resolved)
            return sock.dup()
    except OSError as error:
        protocol = "TCP" if kind == socket.SOCK_STREAM else "UDP"
        hint = "; start as root or with CAP_NET_BIND_SERVICE" if isinstance(error, PermissionError) else ""
        raise SecondarydError(f"cannot listen on {Endpoint(host, port)} ({protocol}): {reason(error)}{hint}") from None


def pack_ip(host: str) -> bytes:
    """An address as its 4 or 16 bytes."""
    return socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host.partition("%")[0])


def unpack_ip(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def source_of(packed: bytes) -> bytes:
    """The part of an address by which connections are counted. One IPv6 client has a whole /64."""
    return packed[:8]
