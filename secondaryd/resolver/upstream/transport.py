"""One query to one server, over UDP, TCP or TLS."""

import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Protocol

import trio

from secondaryd.errors import SecondarydError
from secondaryd.net import tls
from secondaryd.net.exchange import Exchange, ExchangeError, Silence, over_stream
from secondaryd.peers.network import connect
from secondaryd.resolver.inline import InlineRunner
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.resolver.upstream.udp import UdpTransport
from secondaryd.wire.message import Message, match_reply

MAX_IDLE_CONNECTIONS = 32
IDLE_TIME = 10.0
_Stream = trio.SocketStream | tls.Secured


class Transport(Protocol):
    def ask(self, server: UpstreamServer, query: Message, *, tcp: bool, timeout: float) -> Awaitable[Message]:
        """The reply whose ID and question match. Raises ExchangeError, which is a Silence if time ran out."""


class UpstreamExchange(Exchange):
    """It takes whatever can be made of a reply, where a plain Exchange takes only a flawless one."""

    __slots__ = ()

    def accept(self, wire: bytes) -> bool:
        self.reply = match_reply(self.request, wire)
        return self.reply is not None


class TaskTransport:
    """Lets a transport that uses trio freely serve questions that began inline."""

    def __init__(self, transport: Transport, runner: InlineRunner) -> None:
        self._transport, self._runner = transport, runner

    async def ask(self, server: UpstreamServer, query: Message, *, tcp: bool, timeout: float) -> Message:
        await self._runner.ensure_task()
        return await self._transport.ask(server, query, tcp=tcp, timeout=timeout)


class NetworkTransport:
    """A connection carries one query at a time, and is kept for a while for the next."""

    def __init__(self, runner: InlineRunner, now: Callable[[], float]) -> None:
        self._runner, self._udp = runner, UdpTransport(runner, now)
        self._contexts: dict[Path | None, ssl.SSLContext] = {}
        self._idle: list[tuple[UpstreamServer, _Stream, float]] = []

    def reconfigure(self, settings: Settings) -> None:
        """Read the authorities' certificates again. A file that cannot be read now is tried when it is needed."""
        self.close_idle(0)
        groups = (*settings.forwarders.values(), *settings.stubs.values())
        old, self._contexts = self._contexts, {}
        for ca in {server.tls_ca for servers in groups for server in servers if server.tls}:
            try:
                self._context(ca)
            except ExchangeError:
                if ca in old:
                    self._contexts[ca] = old[ca]

    def ask(self, server: UpstreamServer, query: Message, *, tcp: bool, timeout: float) -> Awaitable[Message]:
        return (
            self._ask_over_stream(server, query, timeout)
            if tcp or server.tls
            else self._udp.ask(server, query, timeout)
        )

    async def _ask_over_stream(self, server: UpstreamServer, query: Message, timeout: float) -> Message:
        await self._runner.ensure_task()
        exchange = UpstreamExchange(query)
        with trio.move_on_after(timeout):
            await self._over_stream(server, exchange, timeout)
        if exchange.reply is None:
            raise Silence(f"no reply in {timeout:g}s")
        return exchange.reply

    def close_idle(self, after: float = IDLE_TIME) -> None:
        while self._idle and (not after or self._idle[0][2] + after <= trio.current_time()):
            _close(self._idle.pop(0)[1])

    async def _over_stream(self, server: UpstreamServer, exchange: Exchange, timeout: float) -> None:
        self.close_idle()
        if kept := next((idle for idle in reversed(self._idle) if idle[0] == server), None):
            self._idle.remove(kept)
            try:
                return await self._use(server, kept[1], exchange, timeout)
            except ExchangeError:
                pass  # The server is free to close an idle connection.
        context = self._context(server.tls_ca) if server.tls else None
        plain = await connect((server.host, server.port), timeout=timeout)
        stream = await tls.secure(plain, context, server.tls_name or server.host, timeout) if context else plain
        return await self._use(server, stream, exchange, timeout)

    async def _use(self, server: UpstreamServer, stream: _Stream, exchange: Exchange, timeout: float) -> None:
        try:
            await over_stream(stream, [exchange], timeout=timeout)
        except BaseException:
            _close(stream)
            raise
        self._idle.append((server, stream, trio.current_time()))
        if len(self._idle) > MAX_IDLE_CONNECTIONS:
            _close(self._idle.pop(0)[1])

    def _context(self, ca: Path | None) -> ssl.SSLContext:
        if ca not in self._contexts:
            try:
                self._contexts[ca] = tls.client_context(ca)
            except SecondarydError as error:
                raise ExchangeError(str(error)) from None
        return self._contexts[ca]


def _close(stream: _Stream) -> None:
    (stream if isinstance(stream, trio.SocketStream) else stream.transport_stream).socket.close()
