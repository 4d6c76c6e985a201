"""The socket between main and the resolver's process. Each call from main gets one reply."""

import pickle
import socket
from collections.abc import Sequence
from typing import NamedTuple

import trio

from secondaryd.resolver.config import Listener, ResolverConfig
from secondaryd.resolver.report import CacheQuery
from secondaryd.runtime.memfd import memory_file
from secondaryd.wire.expire import Expire

_MAX_DESCRIPTORS = 253  # What Linux passes in one message.
MAX_LISTENERS = _MAX_DESCRIPTORS - 1
TAG_SIZE = 8
MAX_REPLY = 1 << 17


class Configure(NamedTuple):
    """It comes with the sockets of `listeners`. `inherited` is for the function that attaches the secondary."""

    config: ResolverConfig
    listeners: list[Listener]
    inherited: object


class FlushOrder(NamedTuple):
    expiries: list[Expire]


class SaveCache(NamedTuple):
    """It comes with a file to write to, for at most `seconds`."""

    seconds: float


class LoadCache(NamedTuple):
    """It comes with the file that a predecessor wrote."""


# The reply is a page of the cache for a CacheQuery, and otherwise the status.
Order = Configure | FlushOrder | SaveCache | LoadCache | CacheQuery | None


class Call(NamedTuple):
    """The reply begins with `tag`. The descriptors are the receiver's to close."""

    tag: bytes
    order: Order
    descriptors: list[int]


def send_call(channel: socket.socket, tag: bytes, order: Order, descriptors: Sequence[int] = ()) -> None:
    """Never blocks. An order may be larger than a message, so it goes in a file in memory. Raises OSError."""
    if order is None:
        channel.send(tag)
        return
    with open(memory_file("order"), "wb") as file:
        pickle.dump(order, file)
        file.flush()
        socket.send_fds(channel, [tag], [file.fileno(), *descriptors])


async def receive_call(channel: socket.socket) -> Call | None:
    """None once main has gone."""
    await trio.lowlevel.wait_readable(channel)
    try:
        tag, descriptors, _, _ = socket.recv_fds(channel, TAG_SIZE, _MAX_DESCRIPTORS)
    except ConnectionError:
        return None
    if not descriptors:
        return Call(tag, None, []) if tag else None
    with open(descriptors[0], "rb") as file:
        file.seek(0)
        return Call(tag, pickle.load(file), descriptors[1:])
