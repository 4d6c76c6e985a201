"""Asking another server, from a task that waits for the reply."""

from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, replace
from typing import TypeVar

import trio

from secondaryd.net.exchange import WINDOW, Exchange, ExchangeError, Silence, over_stream, over_udp, talking
from secondaryd.net.stream import Framed, hang_up
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.route import Route
from secondaryd.wire.constants import FORMERR, HEADER_SIZE, NOTIMP, QR, REFUSED, SERVFAIL, TC
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Key

T = TypeVar("T")
TIMEOUT = 2.0
UDP_SHARE = 0.25


@dataclass(frozen=True)
class Link:
    """A route with its time-outs. UDP gets `udp_share` of `timeout` before TCP is tried. Raises ExchangeError."""

    dialer: Dialer
    route: Route
    timeout: float = TIMEOUT
    udp_share: float = UDP_SHARE

    def without_udp(self) -> "Link":
        if self.route.transport != "udp":
            return self
        return replace(self, route=self.route._replace(transport="tcp"))

    async def open(self) -> trio.abc.Stream:
        """A connection for a protocol of the caller's own."""
        return await self.dialer.connect(self.route, self.timeout)

    async def send(self, exchange: Exchange) -> None:
        """Make one try, by the route's own transport, and return when the reply has come."""
        if self.route.transport == "udp":
            await self._by_udp([exchange], self.timeout)
        else:
            await self._by_stream([exchange])

    async def ask(self, request: Message, key: Key | None = None) -> Message:
        """The reply to one request. With a key, it has passed its TSIG check."""
        asked: dict[None, Exchange] = {}
        await self.ask_all([None], lambda _: Exchange(request, key), asked)
        exchange = asked[None]
        if exchange.tsig_error:
            raise exchange.tsig_error
        assert exchange.reply
        return exchange.reply

    async def ask_all(self, items: Sequence[T], make: Callable[[T], Exchange], asked: dict[T, Exchange]) -> None:
        """Ask about each item, leaving its latest exchange in `asked` even if ExchangeError is raised.

        Whatever gets no whole reply over UDP is asked again over TCP. Each attempt is made afresh, so that a receiver
        does not take it for a replay. Once the peer turns requests away, the remaining items are left out.
        """
        if not items:
            return
        if self.route.transport != "udp":
            await self._by_stream(_exchanges(items, make, asked))
            return
        try:
            await self._by_udp(_exchanges(items, make, asked), self.timeout * self.udp_share)
        except Silence as silence:
            unanswered = [item for item in items if not _is_answered(asked.get(item))]
            try:
                await self.without_udp().ask_all(unanswered, make, asked)
            except ExchangeError as error:
                raise Silence(f"{silence} over UDP, and over TCP {error}") from None
        else:
            truncated = [item for item in asked if not _is_answered(asked[item])]
            await self.without_udp().ask_all(truncated, make, asked)

    async def relay(self, request: bytes) -> bytes:
        """Pass on somebody else's message unchanged. It has a connection to itself, so it needs no new ID."""
        async with self._connection() as stream:
            with talking(self.timeout):
                framed = Framed(stream, 2 * self.timeout)
                await framed.send(request)
                reply = await framed.receive()
        if reply is None:
            raise ExchangeError("the connection closed before the reply")
        if len(reply) < HEADER_SIZE or reply[:2] != request[:2] or not int.from_bytes(reply[2:4]) & QR:
            raise ExchangeError("what it sent is no reply to the update")
        return reply

    async def _by_udp(self, exchanges: Iterable[Exchange], timeout: float) -> None:
        with closing(self.dialer.open_datagrams(self.route)) as sock:
            await over_udp(sock, exchanges, timeout=timeout)

    async def _by_stream(self, exchanges: Iterable[Exchange]) -> None:
        async with self._connection() as stream:
            if self.route.transport == "https":
                from secondaryd.net.doh import over_https

                await over_https(stream, exchanges, host=self.route.server_name, timeout=self.timeout)
            else:
                await over_stream(stream, exchanges, timeout=self.timeout)

    @asynccontextmanager
    async def _connection(self) -> AsyncIterator[trio.abc.Stream]:
        stream = await self.open()
        try:
            yield stream
        finally:
            await hang_up(stream)


def _is_answered(exchange: Exchange | None) -> bool:
    return bool(exchange and exchange.reply and not exchange.reply.flags & TC)


def _exchanges(items: Sequence[T], make: Callable[[T], Exchange], asked: dict[T, Exchange]) -> Iterator[Exchange]:
    recent: deque[Exchange] = deque(maxlen=WINDOW)
    for item in items:
        if recent and (reply := recent[0].reply) and reply.rcode in (SERVFAIL, NOTIMP, REFUSED, FORMERR):
            return
        asked[item] = exchange = make(item)
        recent.append(exchange)
        yield exchange
