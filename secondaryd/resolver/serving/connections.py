"""The resolver's connections: TCP (RFC 7766), TLS (RFC 7858) and HTTPS (RFC 8484)."""

from functools import partial

import trio

from secondaryd.net import tls
from secondaryd.net.client import Client
from secondaryd.net.stream import Framed
from secondaryd.peers.dialer import ALPN
from secondaryd.resolver.request import Later
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.response_cache import ttls_in

MAX_PIPELINED = 128  # Unanswered questions on one connection. Past them we stop reading it.


class Connections:
    """A handler for each kind of listener. New connections take the settings as they are then."""

    def __init__(self, dispatcher: ResolverDispatcher) -> None:
        self._dispatcher = dispatcher
        self._acceptors = {kind: tls.TlsAcceptor(ALPN[kind]) for kind in ALPN}
        self._idle = 0.0

    def reconfigure(self, identity: tls.Identity | None, idle: float) -> None:
        self._idle = idle
        for acceptor in self._acceptors.values():
            acceptor.reconfigure(identity)

    async def tcp(self, stream: trio.SocketStream, host: str) -> None:
        await self._pipelined(stream, Client(host, "tcp"))

    async def tls(self, stream: trio.SocketStream, host: str) -> None:
        async def serve(secured: tls.Secured) -> None:
            await self._pipelined(secured, Client(host, "tls", tls.client_names(secured)))

        await self._acceptors["tls"].serve(stream, self._idle, serve)

    async def https(self, stream: trio.SocketStream, host: str) -> None:
        from secondaryd.net.doh import serve_https

        async def serve(secured: tls.Secured) -> None:
            client = Client(host, "https", tls.client_names(secured))
            await serve_https(secured, partial(self._answer_http, client), self._idle)

        await self._acceptors["https"].serve(stream, self._idle, serve)

    async def _pipelined(self, stream: trio.abc.Stream, client: Client) -> None:
        """Each reply goes as soon as it is ready, in any order."""
        framed, slots = Framed(stream, self._idle), trio.Semaphore(MAX_PIPELINED)
        async with trio.open_nursery() as nursery:
            while packets := await _next(framed):
                replies, size = [], 0
                for packet in packets:
                    handled = self._dispatcher.handle(packet, client)
                    if isinstance(handled, bytes):
                        replies.append(handled)
                        size += len(handled)
                    elif handled:
                        slots.acquire_nowait()
                        nursery.start_soon(_send_later, framed, handled, slots)
                    if replies and (size > 1 << 16 or not slots.value):
                        await framed.send_many(replies)
                        replies, size = [], 0
                    if not slots.value:
                        await slots.acquire()
                        slots.release()
                if replies:
                    await framed.send_many(replies)

    async def _answer_http(self, client: Client, packet: bytes) -> tuple[bytes, int] | None:
        handled = self._dispatcher.handle(packet, client)
        reply = await handled() if callable(handled) else handled
        return (reply, min((ttl for _, ttl in ttls_in(reply)), default=0)) if reply else None


async def _next(framed: Framed) -> list[bytes]:
    """An idle client has finished, and still gets the replies that are under way."""
    try:
        return await framed.receive_many()
    except trio.TooSlowError:
        return []


async def _send_later(framed: Framed, later: Later, slots: trio.Semaphore) -> None:
    if reply := await later():
        await framed.send(reply)
    slots.release()
