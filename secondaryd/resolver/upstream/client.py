"""Asking one server, and learning which servers are worth asking first."""

import random
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import trio

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.budget import Budget, Failure
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.transport import Transport
from secondaryd.wire.constants import BADVERS, FORMERR, NOERROR, NOTIMP, NXDOMAIN, TC, YXDOMAIN
from secondaryd.wire.ede import EDE_OTHER
from secondaryd.wire.message import Edns, Message

MAX_SERVERS = 10_000
MAX_SOCKETS = 512
MAX_SOCKETS_PER_ZONE = 64
MAX_QUEUE_PER_ZONE = 2048
MEMORY = 600.0  # After this long a server's record is forgotten, so that a slow one gets another chance.
UNKNOWN_DELAY, FAILED_DELAY = 0.2, 1.0
SHORTEST_WAIT, LAST_WAIT, LONGEST_WAIT = 0.4, 1.5, 4.0
_JITTER = 0.02


@dataclass(slots=True)
class _ServerRecord:
    """`delay` is the smoothed round trip, which failures inflate."""

    since: float
    delay: float


@dataclass(slots=True)
class _ZoneQueue:
    sockets: trio.Semaphore = field(default_factory=lambda: trio.Semaphore(MAX_SOCKETS_PER_ZONE))
    users: int = 0


class UpstreamClient:
    """A server that fails is asked later than the others, but never left out."""

    def __init__(self, transport: Transport, now: Callable[[], float], counters: Counter[str]) -> None:
        self._transport, self._now, self._counters = transport, now, counters
        self._records: OrderedDict[UpstreamServer, _ServerRecord] = OrderedDict()
        self._queues: dict[bytes, _ZoneQueue] = {}
        self._sockets = trio.Semaphore(MAX_SOCKETS)

    def best(self, servers: Iterable[UpstreamServer]) -> UpstreamServer:
        """The quickest, with enough chance in it that near equals share the load."""
        return min(servers, key=lambda server: self._delay(server) + random.random() * _JITTER)

    def demote(self, server: UpstreamServer) -> None:
        self._note(server, min(max(2 * self._delay(server), FAILED_DELAY), 4 * LONGEST_WAIT))

    async def ask(
        self, server: UpstreamServer, query: Message, zone: bytes, budget: Budget, *, last: bool, tcp: bool
    ) -> Message:
        """Falls back to TCP, and to less EDNS. The `last` server left is given longer. Raises ExchangeError."""
        timeout = min(max(3 * self._delay(server), LAST_WAIT if last or server.tls else SHORTEST_WAIT), LONGEST_WAIT)
        async with self._socket_for(zone):
            while True:
                reply = await self._send(server, query, budget, tcp, max(timeout, LAST_WAIT) if tcp else timeout)
                if reply.flags & TC:
                    if tcp or server.tls:
                        raise ExchangeError("its reply over TCP is truncated")
                    tcp = True
                elif reply.rcode in (FORMERR, NOTIMP, BADVERS) and query.edns:
                    edns = Edns(query.edns.payload, True) if query.edns.options and reply.edns else None
                    query = Message(0, query.flags, query.question, edns=edns)
                elif reply.question is None and reply.rcode in (NOERROR, NXDOMAIN, YXDOMAIN):
                    raise ExchangeError("its reply has no question")
                else:
                    return reply

    async def _send(self, server: UpstreamServer, query: Message, budget: Budget, tcp: bool, timeout: float) -> Message:
        budget.count_query()
        self._counters["upstream_queries"] += 1
        start = self._now()
        try:
            reply = await self._transport.ask(server, query, tcp=tcp, timeout=timeout)
        except ExchangeError as error:
            self._counters["upstream_timeouts" if isinstance(error, Silence) else "upstream_errors"] += 1
            self.demote(server)
            raise
        took = self._now() - start
        self._note(server, (self._delay(server) + took) / 2 if server in self._records else took)
        return reply

    @asynccontextmanager
    async def _socket_for(self, zone: bytes) -> AsyncIterator[None]:
        """Wait for a socket. One zone's silent servers cannot take them all."""
        queue = self._queues.get(zone) or self._queues.setdefault(zone, _ZoneQueue())
        if queue.users >= MAX_QUEUE_PER_ZONE:
            raise Failure(EDE_OTHER, "too many questions are waiting for the zone's servers")
        queue.users += 1
        held = []
        try:
            for semaphore in queue.sockets, self._sockets:
                try:
                    semaphore.acquire_nowait()
                except trio.WouldBlock:
                    await semaphore.acquire()
                held.append(semaphore)
            yield
        finally:
            for semaphore in held:
                semaphore.release()
            queue.users -= 1
            if not queue.users:
                del self._queues[zone]

    def _delay(self, server: UpstreamServer) -> float:
        record = self._records.get(server)
        return record.delay if record and self._now() < record.since + MEMORY else UNKNOWN_DELAY

    def _note(self, server: UpstreamServer, delay: float) -> None:
        self._records.pop(server, None)
        self._records[server] = _ServerRecord(self._now(), delay)
        if len(self._records) > MAX_SERVERS:
            self._records.popitem(last=False)
