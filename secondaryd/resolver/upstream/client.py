"""Asking one server, within the bounds on sockets and on a question's time. No I/O."""

from collections.abc import Callable

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.budget import Budget, OutOfTime
from secondaryd.resolver.machine import Machine, Task
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.exchange import Carrier, UpstreamExchange
from secondaryd.resolver.upstream.fallback import EDNS_OPTIONS, NO_EDNS, QueryStyle
from secondaryd.resolver.upstream.quota import SocketQuota, Turn
from secondaryd.resolver.upstream.servers import ServerHistory, group_of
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
    """What to ask, whichever server it goes to. It counts against the share of sockets of `zone`."""

    def __init__(self, name: bytes, rtype: int, flags: int, payload: int, zone: bytes) -> None:
        self.name = name
        self.rtype = rtype
        self.flags = flags
        self.payload = payload
        self.group = group_of(rtype)
        self.share = zone, self.group

    def message(self, style: QueryStyle) -> Message:
        options = _ASK_VERSION if style.edns == EDNS_OPTIONS else ()
        edns = None if style.edns == NO_EDNS else _make(Edns, (self.payload, True, options, 0))
        message = Message(
            0, self.flags | RD if style.recurse else self.flags, _make(Question, (self.name, self.rtype, IN))
        )
        message.edns = edns
        return message


class UpstreamClient:
    """What all queries share."""

    def __init__(
        self,
        carrier: Carrier,
        machine: Machine,
        history: ServerHistory,
        now: Callable[[], float],
        counters: dict[str, int],
    ) -> None:
        self.carrier = carrier
        self.history = history
        self.now = now
        self.counters = counters
        self.sockets = SocketQuota(machine)


class Ask(Task):
    """It waits for a socket if it must, and goes on to TCP, or to less EDNS, if the server says so.

    It ends with a `reply` and the `style` that got it, or else with the server's `error`.
    """

    def __init__(
        self,
        client: UpstreamClient,
        server: UpstreamServer,
        query: UpstreamQuery,
        style: QueryStyle,
        timeout: float,
        budget: Budget,
    ) -> None:
        Task.__init__(self)
        self.server = server
        self.style = style
        self.reply: Message | None = None
        self.error: ExchangeError | None = None
        self._client = client
        self._query = query
        self._timeout = timeout
        self._budget = budget
        self._has_socket = False
        self._turn: Turn | None = None
        self._exchange: UpstreamExchange | None = None

    def advance(self) -> Task | None:
        if self._exchange is not None:
            return self._after_exchange(self._exchange)
        if self._turn is None:
            self._has_socket = self._client.sockets.take(self._query.share)
            if not self._has_socket:
                self._turn = self._client.sockets.queue(self._query.share, self._budget.deadline)
                return self._turn
        elif self._turn.failure is not None:
            raise self._turn.failure
        return self._send(self.style.tcp)

    def close(self) -> None:
        if self._has_socket or (self._turn is not None and self._turn.is_granted):
            self._client.sockets.release(self._query.share)

    def _send(self, tcp: bool) -> UpstreamExchange:
        client = self._client
        now = client.now()
        timeout = min(self._timeout, self._budget.time_left(now))
        self._budget.count_query()
        client.counters["upstream_queries"] += 1
        self._exchange = UpstreamExchange(self.server, self._query.message(self.style), tcp, now, timeout)
        client.carrier.send(self._exchange)
        return self._exchange

    def _after_exchange(self, exchange: UpstreamExchange) -> Task | None:
        if exchange.failure is not None:
            raise exchange.failure
        reply = exchange.reply
        if reply is None:
            self._note_error(exchange)
            return None
        self._client.history.replied(self.server, self._query.group, self._client.now() - exchange.began)
        rcode = reply.rcode
        flags = reply.flags
        if flags & TC and (exchange.tcp or self.server.tls):
            self.error = ExchangeError("its reply over TCP is truncated or malformed")
        elif flags & TC:
            self._timeout = max(self._timeout, LAST_WAIT)
            return self._send(True)
        elif rcode in (FORMERR, NOTIMP, BADVERS) and self.style.edns != NO_EDNS:
            self.style = self.style._replace(edns=self.style.edns - 1)
            return self._send(exchange.tcp)
        elif reply.question is None and rcode in (NOERROR, NXDOMAIN, YXDOMAIN):
            self.error = ExchangeError("its reply has no question")
        else:
            self.reply = reply
        return None

    def _note_error(self, exchange: UpstreamExchange) -> None:
        is_silent = isinstance(exchange.error, Silence)
        self._client.counters["upstream_timeouts" if is_silent else "upstream_errors"] += 1
        if exchange.timeout >= SHORTEST_WAIT or not is_silent:
            self._client.history.failed(self.server, self._query.group)
        if is_silent and exchange.timeout < self._timeout:
            raise OutOfTime
        self.error = exchange.error
