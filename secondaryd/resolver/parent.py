"""The socket between main and the resolver's process. Each call from main gets one reply: the status."""

import os
import pickle
import socket
from collections.abc import Mapping
from typing import NamedTuple

import trio

from secondaryd.resolver.config import Listener, ResolverConfig

_MAX_DESCRIPTORS = 253  # What Linux passes in one message.
MAX_LISTENERS = _MAX_DESCRIPTORS - 1
TAG_SIZE = 8


class Call(NamedTuple):
    """The reply begins with `tag`. Without orders, it only asks for the status."""

    tag: bytes
    orders: ResolverConfig | None
    sockets: dict[Listener, socket.socket]


def send_call(
    leash: socket.socket, tag: bytes, orders: ResolverConfig | None, sockets: Mapping[Listener, socket.socket]
) -> None:
    """Never blocks. Orders may be larger than a message, so they go in a file in memory. Raises OSError."""
    if orders is None:
        leash.send(tag)
        return
    with open(os.memfd_create("orders"), "wb") as file:
        pickle.dump(orders, file)
        file.flush()
        socket.send_fds(leash, [tag], [file.fileno(), *(sockets[listener].fileno() for listener in orders.listeners)])


async def receive_call(leash: socket.socket) -> Call | None:
    """None once main has gone."""
    await trio.lowlevel.wait_readable(leash)
    try:
        tag, descriptors, _, _ = socket.recv_fds(leash, TAG_SIZE, _MAX_DESCRIPTORS)
    except ConnectionError:
        return None
    if not descriptors:
        return Call(tag, None, {}) if tag else None
    with open(descriptors[0], "rb") as file:
        file.seek(0)
        orders: ResolverConfig = pickle.load(file)
    sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors[1:]]
    for sock in sockets:
        sock.setblocking(False)
    return Call(tag, orders, dict(zip(orders.listeners, sockets, strict=True)))
