"""The resolver's connections: TCP (RFC 7766), TLS (RFC 7858) and HTTPS (RFC 8484)."""

from functools import partial

import trio

from secondaryd.net import tls
from secondaryd.net.client import Client
from secondaryd.peers.dialer import ALPN
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.serving.conversation import Ends, PlainConversation, SecuredConversation
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.response_cache import ttls_in

MAX_PIPELINED = 128  # Unanswered questions on one connection. Past them we stop reading it.


class Connections:
    """A handler for each kind of listener. New connections take the settings as they are then."""

    def __init__(self, dispatcher: ResolverDispatcher, pump: Pump) -> None:
        self._pump = pump
        self._dispatcher = dispatcher
        self._acceptors = {kind: tls.TlsAcceptor(ALPN[kind]) for kind in ALPN}
        self._idle = 0.0

    def reconfigure(self, identity: tls.Identity | None, idle: float) -> None:
        self._idle = idle
        for acceptor in self._acceptors.values():
            acceptor.reconfigure(identity)

    async def tcp(self, stream: trio.SocketStream, host: str) -> None:
        client = Client(host, "tcp")
        fd = stream.socket.fileno()
        now = trio.lowlevel.current_clock().current_time
        await PlainConversation(
            self._dispatcher, self._pump, client, _ends(stream, host), MAX_PIPELINED, fd, now
        ).serve(self._idle)

    async def tls(self, stream: trio.SocketStream, host: str) -> None:
        async def serve(secured: tls.Secured, names: tuple[str, ...]) -> None:
            client = Client(host, "tls", names)
            await SecuredConversation(self._dispatcher, self._pump, client, _ends(stream, host), MAX_PIPELINED).serve(
                secured, self._idle
            )

        await self._acceptors["tls"].serve(stream, self._idle, serve)

    async def https(self, stream: trio.SocketStream, host: str) -> None:
        from secondaryd.net.doh import serve_https

        async def serve(secured: tls.Secured, names: tuple[str, ...]) -> None:
            client = Client(host, "https", names)
            await serve_https(secured, partial(self._answer_http, client, _ends(stream, host)), self._idle)

        await self._acceptors["https"].serve(stream, self._idle, serve)

    async def _answer_http(self, client: Client, ends: Ends, packet: bytes) -> tuple[bytes, int] | None:
        handled = self._dispatcher.handle(packet, client)
        reply = await handled() if callable(handled) else handled
        if self._dispatcher.watcher.is_on():
            self._dispatcher.watcher.see("https", *ends, packet, reply)
            self._pump.drain()
        return (reply, min((ttl for _, ttl in ttls_in(reply)), default=0)) if reply else None


def _ends(stream: trio.SocketStream, host: str) -> Ends:
    try:
        peer = stream.socket.getpeername()
    except OSError:  # It has been reset.
        peer = host, 0
    return (peer, []), stream.socket.getsockname()
