"""Listening sockets. They are non-blocking.

An address need not be up to be bound. So it can be bound before privileges are dropped, and is served from the
moment that it appears.
"""

import errno
import socket
from contextlib import suppress

from secondaryd.errors import SecondarydError, reason
from secondaryd.net.address import Endpoint
from secondaryd.net.hosts import family_of, socket_address

UDP_BUFFER = 4 << 20
BACKLOG = 1024
# Linux's numbers, which the socket module lacks.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_FREEBIND, _IPV6_MTU_DISCOVER, _PMTUDISC_OMIT = 8, 10, 15, 23, 5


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
    return sock


def _bound(address: tuple[str, int], kind: socket.SocketKind, shared: bool) -> socket.socket:
    try:
        with socket.socket(family_of(address[0]), kind) as sock:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # It serves IPv6 too.
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            if kind == socket.SOCK_STREAM:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if shared:
                share_port(sock)
            sock.bind(socket_address(*address))
            if kind == socket.SOCK_STREAM:
                sock.listen(BACKLOG)
            return sock.dup()
    except OSError as error:
        protocol = "TCP" if kind == socket.SOCK_STREAM else "UDP"
        cause = reason(error) + _advice(address[0], error)
        raise SecondarydError(f"cannot listen on {Endpoint(*address)} ({protocol}): {cause}") from None


def _advice(host: str, error: OSError) -> str:
    if isinstance(error, PermissionError):
        return "; start as root or with CAP_NET_BIND_SERVICE. With server.user, a new address takes a stop and a start"
    if error.errno == errno.EINVAL and host.startswith("fe80:"):
        return f"; a link-local address needs its interface, as in {host}%eth0"
    return ""


def share_port(sock: socket.socket) -> None:
    """Let a `shared` socket of the same user bind this socket's address, or one that overlaps it."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def stop_receiving(sock: socket.socket) -> None:
    """Send new datagrams to whichever other socket matches them. This one can still be emptied, and reply.

    A connected UDP socket is given only its peer's datagrams, and no client has the socket's own address.
    """
    with suppress(OSError):  # The address is not up, so nothing comes anyway.
        sock.connect(sock.getsockname())


def has_stopped_receiving(sock: socket.socket) -> bool:
    try:
        sock.getpeername()
    except OSError:
        return False
    return True


def is_up(host: str) -> bool:
    """Whether this machine has the address now."""
    try:
        with socket.socket(family_of(host), socket.SOCK_DGRAM) as probe:
            probe.bind(socket_address(host, 0))
    except OSError as error:
        return error.errno not in (errno.EADDRNOTAVAIL, errno.ENODEV)
    return True
