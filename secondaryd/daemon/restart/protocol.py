"""What a predecessor and its successor tell each other, in MessagePack."""

import socket
from contextlib import suppress

from msgspec import DecodeError, Struct, msgpack

from secondaryd.daemon.listeners import SocketRecord
from secondaryd.guarded import GuardedFile
from secondaryd.xdp.record import XdpRecord

VARIABLE = "SECONDARYD_INHERITANCE"  # It holds the descriptor of a file in memory, with an Inheritance in it.
_MAX_MESSAGE = 1 << 18


class Inheritance(Struct):
    """The integers are descriptors. Until it takes `log`, the successor's standard error is its report of failure."""

    link: int
    log: int
    lock: int
    control: int
    stand_in: int
    sockets: list[SocketRecord]
    guarded: list[GuardedFile]
    state_dir: bytes
    user: str | None
    xdp: list[XdpRecord] = []
    readers: int | None = None  # The table of readers. Up to 0.2.0 it is the one on the disk.
    cache: int | None = None  # A file in memory. It holds the resolver's cache by the time the successor is in charge.


class WantsStore(Struct, tag="wants-store"):
    pass


class Answering(Struct, tag="answering"):
    """`sockets` are those of the inherited ones that it has a use for."""

    sockets: list[int]


class NewVersionStarted(Struct, tag="started"):
    version: str


class Proceed(Struct, tag="proceed"):
    pass


Message = WantsStore | Answering | NewVersionStarted | Proceed


def send(link: socket.socket, message: Message) -> None:
    """If the other has gone, the next `receive` shows it."""
    with suppress(ConnectionError):
        link.send(msgpack.encode(message))


def receive(link: socket.socket) -> Message | None:
    """None if the other has gone, or cannot be understood."""
    try:
        message: Message = msgpack.decode(link.recv(_MAX_MESSAGE), type=Message)
    except (ConnectionError, DecodeError):
        return None
    return message
