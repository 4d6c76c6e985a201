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
    """The reply begins with `tag`. Without a config, it only asks for the status."""

    tag: bytes
    config: ResolverConfig | None
    sockets: dict[Listener, socket.socket]


def send_call(
    channel: socket.socket, tag: bytes, config: ResolverConfig | None, sockets: Mapping[Listener, socket.socket]
) -> None:
    """Never blocks. A config may be larger than a message, so it goes in a file in memory. Raises OSError."""
    if config is None:
        channel.send(tag)
        return
    with open(os.memfd_create("config"), "wb") as file:
        pickle.dump((config, list(sockets)), file)
        file.flush()
        socket.send_fds(channel, [tag], [file.fileno(), *(sock.fileno() for sock in sockets.values())])


async def receive_call(channel: socket.socket) -> Call | None:
    """None once main has gone."""
    await trio.lowlevel.wait_readable(channel)
    try:
        tag, descriptors, _, _ = socket.recv_fds(channel, TAG_SIZE, _MAX_DESCRIPTORS)
    except ConnectionError:
        return None
    if not descriptors:
        return Call(tag, None, {}) if tag else None
    with open(descriptors[0], "rb") as file:
        file.seek(0)
        config, listeners = pickle.load(file)
    sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors[1:]]
    for sock in sockets:
        sock.setblocking(False)
    return Call(tag, config, dict(zip(listeners, sockets, strict=True)))
