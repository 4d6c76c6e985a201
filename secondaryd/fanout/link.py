"""How to reach one cache or server: its address, its transport and our credentials."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.config.remotes import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import WINDOW, Exchange, ExchangeError, Silence, connect, over_stream, over_udp
from secondaryd.wire.constants import FORMERR, NOTIMP, REFUSED, SERVFAIL, TC

if TYPE_CHECKING:
    import ssl

T = TypeVar("T")
UDP_SHARE = 0.25  # Of the time-out, before TCP is tried.
ALPN = {"tls": ("dot",), "https": ("h2",)}


@dataclass(frozen=True)
class Link:
    """With the transport "udp", whatever gets no whole reply is asked again over TCP."""

    address: Endpoint
    transport: Literal["udp", "tcp", "tls", "https"] = "udp"
    source: str | None = None
    timeout: float = 2.0
    tls_name: str | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    @staticmethod
    def to_cache(cache: CacheSettings) -> "Link":
        assert isinstance(cache.address, Endpoint)
        tls = cache.tls_name, cache.tls_ca, cache.tls_cert, cache.tls_key
        return Link(cache.address, cache.transport, cache.source, cache.timeout, *tls)

    @staticmethod
    def to_remote(remote: Remote) -> "Link":
        tls = remote.tls_name, remote.tls_ca, remote.tls_cert, remote.tls_key
        return Link(remote.address, "tls" if remote.tls else "udp", remote.source, 2.0, *tls)

    async def open(self) -> trio.abc.Stream:
        """Raises ExchangeError."""
        context = self._context if self.transport in ALPN else None
        stream = await connect(self.address, timeout=self.timeout, source=self.source)
        if context is None:
            return stream
        from secondaryd.net.tls import secure

        return await secure(stream, context, self.tls_name or self.address.host, self.timeout)

    @cached_property
    def _context(self) -> "ssl.SSLContext":
        from secondaryd.net.tls import client_context

        try:
            return client_context(self.tls_ca, self.tls_cert, self.tls_key, alpn=ALPN[self.transport])
        except SecondarydError as error:
            raise ExchangeError(str(error)) from None

    async def ask_all(self, items: Sequence[T], make: Callable[[T], Exchange], asked: dict[T, Exchange]) -> None:
        """Ask about each item, leaving its latest exchange in `asked` even if ExchangeError is raised.

        Each attempt is made afresh, so that a receiver does not take it for a replay. Once the peer turns requests
        away, the remaining items are left out.
        """
        if self.transport != "udp":
            return await self._over_connection(items, make, asked)
        try:
            if items:
                exchanges = _exchanges(items, make, asked)
                await over_udp(self.address, exchanges, timeout=self.timeout * UDP_SHARE, source=self.source)
        except Silence as silence:
            try:
                return await self._over_connection([i for i in items if not _is_answered(asked.get(i))], make, asked)
            except ExchangeError as error:
                raise Silence(f"{silence} over UDP, and over TCP {error}") from None
        return await self._over_connection([item for item in asked if not _is_answered(asked[item])], make, asked)

    async def _over_connection(
        self, items: Sequence[T], make: Callable[[T], Exchange], asked: dict[T, Exchange]
    ) -> None:
        if not items:
            return
        stream, exchanges = await self.open(), _exchanges(items, make, asked)
        try:
            if self.transport == "https":
                from secondaryd.net.doh import over_https

                await over_https(stream, exchanges, host=self.tls_name or self.address.host, timeout=self.timeout)
            else:
                await over_stream(stream, exchanges, timeout=self.timeout)
        finally:
            await trio.aclose_forcefully(stream)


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
