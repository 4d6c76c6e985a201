"""Receive and answer datagrams a batch at a time, each from the address that was asked.

batch = open_batch(sock)
for index in range(batch.receive()):
    batch.reply(index, response, len(response))
batch.flush()
"""

import socket
from contextlib import suppress
from typing import Any

from secondaryd.net.hosts import host_of, pack_ip

BATCH = 64
MAX_DATAGRAM = 4096

# Where a reply goes: the peer's socket address, and the ancillary data that picks our own.
Route = tuple[Any, list[tuple[int, int, bytes]]]


class Batch:
    """One system call a datagram. `mmsg.pyx` does the same with one call a batch."""

    def __init__(self, sock: socket.socket, largest: int = MAX_DATAGRAM) -> None:
        self._largest = largest
        self._socket = sock
        self._received: list[tuple[bytes, Route]] = []

    def receive(self) -> int:
        """Take the datagrams that are waiting, up to BATCH, without blocking; return how many."""
        self._received.clear()
        with suppress(OSError):
            while len(self._received) < BATCH:
                packet, ancillary, _, address = self._socket.recvmsg(self._largest, 64)
                self._received.append((packet, (address, [_any_interface(*item) for item in ancillary])))
        return len(self._received)

    def packet(self, index: int) -> bytes:
        return self._received[index][0]

    def source(self, index: int) -> bytes:
        """The sender's address, as `pack_ip` gives it."""
        return pack_ip(host_of(self.route(index)[0]))

    def listener(self, index: int) -> socket.socket | None:
        """The UDP socket of the address that was asked, if we still have one."""
        return self._socket

    def route(self, index: int) -> Route:
        """For a reply after this batch is gone; see `send`."""
        return self._received[index][1]

    def reply(self, index: int, data: bytes | bytearray, size: int) -> None:
        """Queue a copy of `data[:size]`: at most one reply to a datagram, of at most MAX_DATAGRAM bytes."""
        send(self._socket, bytes(data[:size]), self.route(index))

    def flush(self) -> None:
        """Send what is queued. This class queues nothing."""


def _any_interface(level: int, kind: int, data: bytes) -> tuple[int, int, bytes]:
    """Leave an IPv4 reply's way out to the routing table."""
    return level, kind, bytes(4) + data[4:] if level == socket.IPPROTO_IP else data


def send(sock: socket.socket, data: bytes, route: Route) -> bool:
    """Send one reply, and say whether it went. It is dropped if the socket is full or the peer unreachable."""
    try:
        sock.sendmsg([data], route[1], socket.MSG_DONTWAIT, route[0])
    except OSError:
        return False
    return True


def open_batch(sock: socket.socket, largest: int = MAX_DATAGRAM) -> Batch:
    """The fastest kind of batch that this build has. `sock` is a non-blocking standard-library socket.

    Only the first `largest` bytes of a datagram are read.
    """
    try:
        from secondaryd.net.mmsg import MmsgBatch
    except ImportError:
        return Batch(sock, largest)
    return MmsgBatch(sock, largest)
