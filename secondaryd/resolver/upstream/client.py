"""Asking one server, within the bounds on sockets and on a question's time."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.budget import Budget, Failure, OutOfTime
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.fallback import EDNS_OPTIONS, NO_EDNS, QueryStyle
from secondaryd.resolver.upstream.servers import ServerHistory
from secondaryd.resolver.upstream.transport import Transport
from secondaryd.wire.constants import BADVERS, FORMERR, NOERROR, NOTIMP, NXDOMAIN, OPTION_ZONEVERSION, RD, TC, YXDOMAIN
from secondaryd.wire.ede import EDE_OTHER
from secondaryd.wire.message import Edns, Message, Question

MAX_SOCKETS = 512
MAX_SOCKETS_PER_ZONE = 64
MAX_QUEUE_PER_ZONE = 2048
SHORTEST_WAIT, LAST_WAIT, LONGEST_WAIT = 0.4, 1.5, 4.0
_ASK_VERSION = ((OPTION_ZONEVERSION, b""),)


class UpstreamQuery:
    """What to ask, whichever server it goes to. It waits for a socket with the others of the same `queue`."""

    def __init__(self, question: Question, flags: int, payload: int, queue: bytes) -> None:
        self.question = question
        self.flags = flags
        self.payload = payload
        self.queue = queue

    def message(self, style: QueryStyle) -> Message:
        options = _ASK_VERSION if style.edns == EDNS_OPTIONS else ()
        edns = None if style.edns == NO_EDNS else Edns(self.payload, True, options)
        return Message(0, self.flags | RD if style.recurse else self.flags, self.question, edns=edns)


@dataclass(slots=True)
class _ZoneQueue:
    sockets: trio.Semaphore = field(default_factory=lambda: trio.Semaphore(MAX_SOCKETS_PER_ZONE))
    users: int = 0


class UpstreamClient:
    def __init__(
        self, transport: Transport, history: ServerHistory, now: Callable[[], float], counters: Counter[str]
    ) -> None:
        self._transport, self._history, self._now, self._counters = transport, history, now, counters
        self._queues: dict[bytes, _ZoneQueue] = {}
        self._sockets = trio.Semaphore(MAX_SOCKETS)

    async def ask(
        self, server: UpstreamServer, query: UpstreamQuery, style: QueryStyle, timeout: float, budget: Budget
    ) -> tuple[Message, QueryStyle]:
        """The reply, and the style that got it. Goes on to TCP, or to less EDNS, if the server says that it must.

        Raises ExchangeError or Failure.
        """
        held = await self._take_socket(query.queue, budget)
        try:
            tcp = style.tcp
            while True:
                reply = await self._send(server, query.message(style), budget, tcp, timeout)
                if reply.flags & TC:
                    if tcp or server.tls:
                        raise ExchangeError("its reply over TCP is truncated or malformed")
                    tcp, timeout = True, max(timeout, LAST_WAIT)
                elif reply.rcode in (FORMERR, NOTIMP, BADVERS) and style.edns != NO_EDNS:
                    style = style._replace(edns=style.edns - 1)
                elif reply.question is None and reply.rcode in (NOERROR, NXDOMAIN, YXDOMAIN):
                    raise ExchangeError("its reply has no question")
                else:
                    return reply, style
        finally:
            self._release(query.queue, held)

    async def _send(self, server: UpstreamServer, query: Message, budget: Budget, tcp: bool, timeout: float) -> Message:
        start = self._now()
        wait = min(timeout, budget.time_left(start))
        budget.count_query()
        self._counters["upstream_queries"] += 1
        try:
            reply = await self._transport.ask(server, query, tcp=tcp, timeout=wait)
        except ExchangeError as error:
            silent = isinstance(error, Silence)
            self._counters["upstream_timeouts" if silent else "upstream_errors"] += 1
            if wait >= SHORTEST_WAIT or not silent:
                self._history.failed(server)
            if silent and wait < timeout:
                raise OutOfTime from None
            raise
        self._history.replied(server, self._now() - start)
        return reply

    async def _take_socket(self, zone: bytes, budget: Budget) -> list[trio.Semaphore]:
        """Wait for a socket. One zone's silent servers cannot take them all."""
        queue = self._queues.get(zone) or self._queues.setdefault(zone, _ZoneQueue())
        if queue.users >= MAX_QUEUE_PER_ZONE:
            raise Failure(EDE_OTHER, "too many questions are waiting for the zone's servers")
        queue.users += 1
        held: list[trio.Semaphore] = []
        try:
            for semaphore in queue.sockets, self._sockets:
                try:
                    semaphore.acquire_nowait()
                except trio.WouldBlock:
                    with trio.move_on_after(budget.time_left(self._now())) as scope:
                        await semaphore.acquire()
                    if scope.cancelled_caught:
                        raise OutOfTime from None
                held.append(semaphore)
        except BaseException:
            self._release(zone, held)
            raise
        return held

    def _release(self, zone: bytes, held: list[trio.Semaphore]) -> None:
        for semaphore in held:
            semaphore.release()
        queue = self._queues[zone]
        queue.users -= 1
        if not queue.users:
            del self._queues[zone]
