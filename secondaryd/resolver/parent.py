"""The socket between main and the resolver's process. Each call from main gets one reply."""

import pickle
import socket
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import trio

from secondaryd.resolver.config import Listener, ResolverConfig
from secondaryd.resolver.report import CacheQuery
from secondaryd.runtime.memfd import memory_file

_MAX_DESCRIPTORS = 253  # What Linux passes in one message.
MAX_LISTENERS = _MAX_DESCRIPTORS - 1
TAG_SIZE = 8
MAX_REPLY = 1 << 17
_MAX_CALL = 4096


class Call(NamedTuple):
    """The reply begins with `tag`. It is a page of the cache if there is a `query`, and otherwise the status."""

    tag: bytes
    config: ResolverConfig | None
    sockets: dict[Listener, socket.socket]
    query: CacheQuery | None = None


def send_call(
    channel: socket.socket, tag: bytes, config: ResolverConfig, sockets: Mapping[Listener, socket.socket]
) -> None:
    """Never blocks. A config may be larger than a message, so it goes in a file in memory. Raises OSError."""
    with open(memory_file("config"), "wb") as file:
        pickle.dump((config, list(sockets)), file)
        file.flush()
        socket.send_fds(channel, [tag], [file.fileno(), *(sock.fileno() for sock in sockets.values())])


def send_query(channel: socket.socket, tag: bytes, query: CacheQuery | None) -> None:
    """Without a query, it asks for the status. Never blocks. Raises OSError."""
    channel.send(tag + msgspec.msgpack.encode(query) if query else tag)


async def receive_call(channel: socket.socket) -> Call | None:
    """None once main has gone."""
    await trio.lowlevel.wait_readable(channel)
    try:
        tag, descriptors, _, _ = socket.recv_fds(channel, _MAX_CALL, _MAX_DESCRIPTORS)
    except ConnectionError:
        return None
    if not descriptors:
        query = msgspec.msgpack.decode(tag[TAG_SIZE:], type=CacheQuery) if tag[TAG_SIZE:] else None
        return Call(tag[:TAG_SIZE], None, {}, query) if tag else None
    with open(descriptors[0], "rb") as file:
        file.seek(0)
        config, listeners = pickle.load(file)
    sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors[1:]]
    for sock in sockets:
        sock.setblocking(False)
    return Call(tag, config, dict(zip(listeners, sockets, strict=True)))
