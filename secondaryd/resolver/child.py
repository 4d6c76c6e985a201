"""The resolver's process. It ends when main's end of its standard input closes."""

import gc
import resource
import signal
import socket
import time
from contextlib import suppress

import msgspec
import trio

from secondaryd import log
from secondaryd.resolver.parent import receive_call
from secondaryd.resolver.service import ResolverService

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


async def _serve_parent(channel: socket.socket) -> None:
    service = None
    async with trio.open_nursery() as nursery:
        while call := await receive_call(channel):
            if call.config:
                log.configure(call.config.log_format, call.config.log_level)
                if service:
                    service.reconfigure(call.config)
                else:
                    service = ResolverService(call.config)
                    await nursery.start(service.run)
                service.listen(call.sockets)
            if service:
                reply = service.list_cache(call.query) if call.query else service.status()
                with suppress(OSError):  # Main has gone, or has stopped reading.
                    channel.send(call.tag + msgspec.msgpack.encode(reply))
        nursery.cancel_scope.cancel()


def main() -> None:
    for number in signal.SIGINT, signal.SIGHUP, signal.SIGTERM:  # Sent to the whole group, they are meant for main.
        signal.signal(number, signal.SIG_IGN)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):  # Each connection and each fetch takes a descriptor.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    gc.freeze()
    gc.set_threshold(*_COLLECTION_THRESHOLDS)
    channel = socket.socket(fileno=0)
    channel.setblocking(False)
    trio.run(_serve_parent, channel, clock=_MonotonicClock())
