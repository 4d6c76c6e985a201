"""How a worker passes to main what it cannot answer. Each channel is a bounded kernel queue: when full, it drops."""

import marshal
import socket
from typing import Any, Literal, NamedTuple

from secondaryd.net.batch import Route
from secondaryd.wire.constants import MAX_MESSAGE, NOTIFY

QUEUE_BYTES = 2 << 20
MAX_ITEM = 1 << 18
_MAX_DATAGRAM_ITEM = MAX_MESSAGE + 1024

# For dnstap: the peer's socket address, our own, and the addresses from a proxy's header.
Ends = tuple[Route, tuple[Any, ...], bytes]


class Channels(NamedTuple):
    """NOTIFY has its own, so that a flood of signed queries or updates cannot crowd it out."""

    notify: socket.socket
    signed: socket.socket
    connections: socket.socket
    traffic: socket.socket


def open_channels() -> tuple[Channels, Channels]:
    """Main's ends, and the ends that all workers share."""
    pairs = [socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK) for _ in Channels._fields]
    for _, sending in pairs:
        sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, QUEUE_BYTES)
    return Channels(*[pair[0] for pair in pairs]), Channels(*[pair[1] for pair in pairs])


def send_datagram(
    channels: Channels, packet: bytes, client: bytes, listener: int, route: Route, proxied: bytes
) -> bool:
    """`listener` is the descriptor of the socket to reply through, which is the same number in main."""
    channel = channels.notify if packet[2] >> 3 == NOTIFY else channels.signed
    try:
        channel.send(marshal.dumps((packet, client, listener, route, proxied)))
    except OSError:
        return False
    return True


def receive_datagram(channel: socket.socket) -> tuple[bytes, bytes, int, Route, bytes]:
    """Raises BlockingIOError."""
    packet, client, listener, route, proxied = marshal.loads(channel.recv(_MAX_DATAGRAM_ITEM))
    return packet, client, listener, route, proxied


class Encryption(NamedTuple):
    """What a worker has learnt of a client in the handshake. See `Client`."""

    transport: Literal["tls", "quic"]
    names: tuple[str, ...] = ()
    distrust: str | None = None
    lacks_alpn: bool = False


class HandedConnection(NamedTuple):
    """`peer` differs from `client` if it is a proxy.

    With a `complaint` there is no connection, only something for main to log.
    """

    peer: bytes
    client: bytes
    unanswered: bytes = b""
    encryption: Encryption | None = None
    complaint: str | None = None
    ends: Ends = (("::", 0), []), ("::", 0), b""


def send_connection(channels: Channels, sock: socket.socket | None, handed: HandedConnection) -> bool:
    plain = tuple(tuple(field) if isinstance(field, tuple) else field for field in handed)  # As marshal needs it
    try:
        socket.send_fds(channels.connections, [marshal.dumps(plain)], [sock.fileno()] if sock else [])
    except OSError:
        return False
    return True


def receive_connection(channel: socket.socket) -> tuple[socket.socket | None, HandedConnection]:
    """There is no socket with a complaint, or if we are out of descriptors."""
    data, fds, _, _ = socket.recv_fds(channel, MAX_ITEM, 1, socket.MSG_CMSG_CLOEXEC)
    handed = HandedConnection(*marshal.loads(data))
    if handed.encryption:
        handed = handed._replace(encryption=Encryption(*handed.encryption))
    return socket.socket(fileno=fds[0]) if fds else None, handed
