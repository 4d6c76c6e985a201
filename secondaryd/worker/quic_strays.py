"""Passes a QUIC datagram to the worker that has its connection.

The kernel gives it to another one after a reload or a restart has replaced the workers, or if a NAT has changed the
client's port. So the first connection ID that we choose begins with its worker's tag, which names a Unix socket.
Anybody on this machine could write to that, but QUIC itself authenticates each datagram.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress

from secondaryd.net.batch import BATCH, MAX_DATAGRAM, send
from secondaryd.net.quic.session import ID_SIZE

_TAG_SIZE = 6


class Strays:
    """`inbox` is readable when another worker has passed us something."""

    def __init__(self) -> None:
        self._tag = os.urandom(_TAG_SIZE)
        self.inbox = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.inbox.bind(_name_of(self._tag))

    def new_id(self) -> bytes:
        return self._tag + os.urandom(ID_SIZE - _TAG_SIZE)

    def pass_on(self, destination: bytes, datagram: bytes, source: bytes, port: int) -> bool:
        """Returns whether another worker has taken it."""
        tag = destination[:_TAG_SIZE]
        if len(destination) != ID_SIZE or tag == self._tag:
            return False
        return send(self.inbox, port.to_bytes(2) + bytes([len(source)]) + source + datagram, (_name_of(tag), []))

    def receive(self) -> Iterator[tuple[bytes, bytes, int]]:
        """Some datagrams, each with the address and port that it came from."""
        with suppress(BlockingIOError):
            for _ in range(BATCH):
                item = self.inbox.recv(2 * MAX_DATAGRAM)
                end = 3 + int.from_bytes(item[2:3])
                yield item[end:], item[3:end], int.from_bytes(item[:2])


def _name_of(tag: bytes) -> str:
    return f"\0secondaryd-quic-{tag.hex()}"
