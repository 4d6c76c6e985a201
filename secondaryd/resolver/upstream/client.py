"""Asking one server, within the bounds on sockets and on a question's time."""

from collections import Counter
from collections.abc import Callable

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.budget import Budget, OutOfTime
from secondaryd.resolver.inline import InlineRunner
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.fallback import EDNS_OPTIONS, NO_EDNS, QueryStyle
from secondaryd.resolver.upstream.quota import SocketQuota
from secondaryd.resolver.upstream.servers import ServerHistory
from secondaryd.resolver.upstream.transport import Transport
from secondaryd.wire.constants import (
    BADVERS,
    FORMERR,
    IN,
    NOERROR,
    NOTIMP,
    NXDOMAIN,
    OPTION_ZONEVERSION,
    RD,
    TC,
    YXDOMAIN,
)
from secondaryd.wire.message import Edns, Message, Question

SHORTEST_WAIT, LAST_WAIT, LONGEST_WAIT = 0.4, 1.5, 4.0
_ASK_VERSION = ((OPTION_ZONEVERSION, b""),)
_make = tuple.__new__  # A named tuple's own constructor is written in Python.


class UpstreamQuery:
    """What to ask, whichever server it goes to. It waits for a socket with the others of the same `queue`."""

    def __init__(self, name: bytes, rtype: int, flags: int, payload: int, queue: bytes) -> None:
        self.name = name
        self.rtype = rtype
        self.flags = flags
        self.payload = payload
        self.queue = queue

    def message(self, style: QueryStyle) -> Message:
        options = _ASK_VERSION if style.edns == EDNS_OPTIONS else ()
        edns = None if style.edns == NO_EDNS else _make(Edns, (self.payload, True, options, 0))
        return Message(
            0, self.flags | RD if style.recurse else self.flags, _make(Question, (self.name, self.rtype, IN)), edns=edns
        )


class UpstreamClient:
    def __init__(
        self,
        transport: Transport,
        runner: InlineRunner,
        history: ServerHistory,
        now: Callable[[], float],
        counters: Counter[str],
    ) -> None:
        self._transport, self._history, self._now, self._counters = transport, history, now, counters
        self._runner, self._sockets = runner, SocketQuota()

    async def ask(
        self, server: UpstreamServer, query: UpstreamQuery, style: QueryStyle, timeout: float, budget: Budget
    ) -> tuple[Message, QueryStyle]:
        """The reply, and the style that got it. Goes on to TCP, or to less EDNS, if the server says that it must.

        Raises ExchangeError or Failure.
        """
        if not self._sockets.take(query.queue):
            await self._runner.ensure_task()
            await self._sockets.wait(query.queue, budget.time_left(self._now()))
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
            self._sockets.release(query.queue)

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
