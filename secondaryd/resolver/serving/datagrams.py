"""The resolver's UDP sockets."""

import select
import socket
from functools import partial
from time import monotonic

import trio

from secondaryd.net.batch import Batch, Route, open_batch, send
from secondaryd.net.client import Client
from secondaryd.net.hosts import host_of
from secondaryd.resolver.inline import InlineRunner
from secondaryd.resolver.request import Handled, Later
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.hits import HitLoop
from secondaryd.resolver.serving.pending import PendingQuestion
from secondaryd.resolver.serving.response_cache import ResolverResponseCache

# A turn of trio's loop costs as much as a dozen cache hits. So while hits come quickly and no other task can run,
# we wait for the next datagram ourselves. Other sockets and timers are then noticed this much later.
LINGER = 0.002
_BUSY_GAP = 0.0005
_LAST_BATCHES = 256


class Datagrams:
    """Serves the sockets that it is given."""

    def __init__(self, dispatcher: ResolverDispatcher, responses: ResolverResponseCache, runner: InlineRunner) -> None:
        self._dispatcher, self._runner = dispatcher, runner
        self._poller = select.epoll()
        self._sockets: dict[int, socket.socket] = {}
        self._batches: dict[int, Batch] = {}
        self._users: dict[socket.socket, int] = {}  # One while it is served, and one for each reply that is owed.
        self._hits = HitLoop(responses, self._poller, self._batches)

    def add(self, sock: socket.socket) -> None:
        self._sockets[sock.fileno()], self._batches[sock.fileno()] = sock, open_batch(sock)
        self._users[sock] = 1
        self._poller.register(sock, select.EPOLLIN)

    def replies_owed(self) -> int:
        return sum(self._users.values()) - len(self._sockets)

    def retire(self, sock: socket.socket) -> None:
        """Take the questions that are waiting in a socket, and close it once they are all answered."""
        fd = sock.fileno()
        batch = self._batches.pop(fd)
        self._poller.unregister(sock)
        for _ in range(_LAST_BATCHES):
            if not (count := batch.receive()):
                break
            for index in range(count):
                route = batch.route(index)
                self._reply(sock, self._dispatcher.handle(batch.packet(index), Client(host_of(route[0]))), route)
        self._runner.flush()
        del self._sockets[fd]
        self._release(sock)

    async def run(self) -> None:
        with self._poller:
            async with trio.open_nursery() as self._nursery:
                while True:
                    slept_at = monotonic()
                    await trio.lowlevel.wait_readable(self._poller)
                    busy = monotonic() - slept_at < _BUSY_GAP
                    if self._serve(0) and busy:
                        await self._linger()

    async def _linger(self) -> None:
        while True:
            await trio.lowlevel.checkpoint()
            if not self._serve(0 if trio.lowlevel.current_statistics().tasks_runnable else LINGER):
                return

    def _serve(self, linger: float) -> bool:
        """Whether datagrams came, and all were hits."""
        misses: list[tuple[int, bytes, Route, bool]] = []
        count = self._hits.serve(trio.current_time(), linger, self._dispatcher.allowed, misses)
        for fd, packet, route, allowed in misses:
            client = Client(host_of(route[0]))
            self._reply(self._sockets[fd], self._dispatcher.handle_miss(packet, client, allowed), route)
        self._runner.flush()
        return count > 0 and not misses

    def _reply(self, sock: socket.socket, handled: Handled, route: Route) -> None:
        if isinstance(handled, bytes):
            send(sock, handled, route)
        elif isinstance(handled, PendingQuestion):
            self._users[sock] += 1
            self._runner.start(handled.respond(), handled.guard, partial(self._send_owed, sock, route), handled.since)
        elif handled:
            self._users[sock] += 1
            self._nursery.start_soon(self._send_later, sock, handled, route)

    def _send_owed(self, sock: socket.socket, route: Route, response: bytes) -> None:
        send(sock, response, route)
        self._release(sock)

    async def _send_later(self, sock: socket.socket, later: Later, route: Route) -> None:
        try:
            if reply := await later():
                send(sock, reply, route)
        finally:
            self._release(sock)

    def _release(self, sock: socket.socket) -> None:
        self._users[sock] -= 1
        if not self._users[sock]:
            del self._users[sock]
            sock.close()
