"""The resolver's UDP sockets."""

import select
import socket
from time import monotonic

import trio

from secondaryd.net.batch import Batch, Route, open_batch, send
from secondaryd.resolver.request import Later, Requester
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.hits import HitLoop
from secondaryd.resolver.serving.response_cache import ResolverResponseCache

# A turn of trio's loop costs as much as a dozen cache hits. So while hits come quickly and no other task can run,
# we wait for the next datagram ourselves. Other sockets and timers are then noticed this much later.
LINGER = 0.002
_BUSY_GAP = 0.0005


class Datagrams:
    """Serves the sockets that it is given, and closes none."""

    def __init__(self, dispatcher: ResolverDispatcher, responses: ResolverResponseCache) -> None:
        self._dispatcher = dispatcher
        self._poller = select.epoll()
        self._sockets: dict[int, socket.socket] = {}
        self._batches: dict[int, Batch] = {}
        self._hits = HitLoop(responses, self._poller, self._batches)

    def add(self, sock: socket.socket) -> None:
        self._sockets[sock.fileno()], self._batches[sock.fileno()] = sock, open_batch(sock)
        self._poller.register(sock, select.EPOLLIN)

    def remove(self, sock: socket.socket) -> None:
        self._poller.unregister(sock)
        del self._sockets[sock.fileno()], self._batches[sock.fileno()]

    async def run(self) -> None:
        with self._poller:
            async with trio.open_nursery() as nursery:
                while True:
                    slept_at = monotonic()
                    await trio.lowlevel.wait_readable(self._poller)
                    busy = monotonic() - slept_at < _BUSY_GAP
                    if self._serve(nursery, 0) and busy:
                        await self._linger(nursery)

    async def _linger(self, nursery: trio.Nursery) -> None:
        while True:
            await trio.lowlevel.checkpoint()
            if not self._serve(nursery, 0 if trio.lowlevel.current_statistics().tasks_runnable else LINGER):
                return

    def _serve(self, nursery: trio.Nursery, linger: float) -> bool:
        """Whether datagrams came, and all were hits."""
        misses: list[tuple[int, bytes, Route]] = []
        count = self._hits.serve(trio.current_time(), linger, self._dispatcher.allowed, misses)
        for fd, packet, route in misses:
            handled = self._dispatcher.handle(packet, Requester(route[0][0]))
            if isinstance(handled, bytes):
                send(self._sockets[fd], handled, route)
            elif handled:
                nursery.start_soon(_send_later, self._sockets[fd], handled, route)
        return count > 0 and not misses


async def _send_later(sock: socket.socket, later: Later, route: Route) -> None:
    if reply := await later():
        send(sock, reply, route)
