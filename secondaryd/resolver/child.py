"""The resolver's process. It ends when main's end of its standard input closes."""

import gc
import resource
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
import trio

from secondaryd import log
from secondaryd.resolver.parent import Call, Configure, FlushOrder, LoadCache, SaveCache, receive_call
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.resolver.secondary import Secondary
from secondaryd.resolver.service import ResolverService
from secondaryd.status import ResolverStatus

# The cache is millions of long-lived objects without cycles. A full collection would walk them all, and stall
# every client for nothing, so it is made rare.
_COLLECTION_THRESHOLDS = 20_000, 20, 1000


class _MonotonicClock(trio.abc.Clock):
    """A cache miss reads the clock a dozen times, and trio's own is a function written in Python."""

    current_time = staticmethod(time.monotonic)

    def start_clock(self) -> None:
        pass

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - time.monotonic()


async def _serve_parent(channel: socket.socket, attach: Callable[[Any], Secondary]) -> None:
    service = None
    async with trio.open_nursery() as nursery:
        while call := await receive_call(channel):
            if isinstance(order := call.order, Configure):
                log.configure(order.config.log_format, order.config.log_level)
                if service:
                    service.reconfigure(order.config)
                else:
                    service = ResolverService(order.config, secondary=attach(order.inherited))
                    await nursery.start(service.run)
            if service:
                reply = await _obey(service, call)
                with suppress(OSError):  # Main has gone, or has stopped reading.
                    channel.send(call.tag + msgspec.msgpack.encode(reply))
        nursery.cancel_scope.cancel()


async def _obey(service: ResolverService, call: Call) -> CachePage | ResolverStatus:
    order = call.order
    if isinstance(order, CacheQuery):
        return service.list_cache(order)
    if isinstance(order, Configure):
        sockets = [socket.socket(fileno=descriptor) for descriptor in call.descriptors]
        for sock in sockets:
            sock.setblocking(False)
        service.listen(dict(zip(order.listeners, sockets, strict=True)))
    elif isinstance(order, FlushOrder):
        service.expire(order.expiries)
    elif isinstance(order, SaveCache):
        with suppress(OSError), open(call.descriptors[0], "wb") as file:  # Out of memory, what was written counts.
            await service.save_cache(file, order.seconds)
    elif isinstance(order, LoadCache):
        with open(call.descriptors[0], "rb") as saved:
            await service.load_cache(saved)
    return service.status()


def main(attach: Callable[[Any], Secondary]) -> None:
    """`attach` is given what main passes on for it."""
    for number in signal.SIGINT, signal.SIGHUP, signal.SIGTERM:  # Sent to the whole group, they are meant for main.
        signal.signal(number, signal.SIG_IGN)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):  # Each connection and each fetch takes a descriptor.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    gc.freeze()
    gc.set_threshold(*_COLLECTION_THRESHOLDS)
    channel = socket.socket(fileno=0)
    channel.setblocking(False)
    trio.run(_serve_parent, channel, attach, clock=_MonotonicClock())
