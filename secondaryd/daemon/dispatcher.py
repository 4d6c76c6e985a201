"""Main's side of the DNS port: what workers hand over, and transfers over TLS."""

import socket
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import trio

from secondaryd import log
from secondaryd.config.schema import Limits
from secondaryd.net import batch
from secondaryd.net.sockets import unpack_ip
from secondaryd.net.stream import ConnectionLimit, Framed, admit, serve
from secondaryd.pace import Pace
from secondaryd.store.errors import StoreError
from secondaryd.transfer.serve.requests import Peer, Requests
from secondaryd.wire.message import Message, TooLarge
from secondaryd.worker import handover

if TYPE_CHECKING:
    import ssl

_DATAGRAMS_IN_A_TURN = 8


class Dispatcher:
    """Does the I/O for `Requests`. `sockets` are the listening sockets by descriptor, for replies over UDP."""

    def __init__(
        self, requests: Requests, limits: Limits, sockets: Mapping[int, socket.socket], tls: "ssl.SSLContext | None"
    ) -> None:
        self._requests = requests
        self._connections = ConnectionLimit(0, 0)
        self.reconfigure(limits, sockets, tls)

    def reconfigure(self, limits: Limits, sockets: Mapping[int, socket.socket], tls: "ssl.SSLContext | None") -> None:
        self._limits, self._sockets, self._tls = limits, sockets, tls
        self._connections.reconfigure(limits.tcp_connections, limits.tcp_connections_per_source)

    async def run(self, channels: handover.Channels) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._take_datagrams, channels.notify)
            nursery.start_soon(self._take_datagrams, channels.signed)
            await self._take_connections(channels.connections, nursery)

    async def _take_datagrams(self, channel: socket.socket) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(channel)
            try:
                for _ in range(_DATAGRAMS_IN_A_TURN):
                    self._answer_datagram(*handover.receive_datagram(channel))
            except BlockingIOError:
                pass
            except Exception:
                log.bug("datagram")

    def _answer_datagram(self, packet: bytes, client: bytes, listener: int, route: batch.Route) -> None:
        for reply in self._requests.replies(packet, Peer(unpack_ip(client), stream=False)):
            if sock := self._sockets.get(listener):
                batch.send(sock, reply, route)

    async def _take_connections(self, channel: socket.socket, nursery: trio.Nursery) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(channel)
            try:
                handed = handover.receive_connection(channel)
            except OSError:
                continue
            if handed:
                sock, client, received = handed
                admit(nursery, sock, unpack_ip(client), partial(self._serve_tcp, received), self._connections)

    async def _serve_tcp(self, received: bytes, stream: trio.SocketStream, ip: str) -> None:
        await self._serve_stream(stream, Peer(ip, stream=True), received)

    async def listen_tls(self, sockets: tuple[socket.socket, ...]) -> None:
        async with trio.open_nursery() as nursery:
            for sock in sockets:
                nursery.start_soon(serve, sock, self._serve_tls, self._connections)

    async def _serve_tls(self, stream: trio.SocketStream, ip: str) -> None:
        from secondaryd.net import tls

        assert self._tls
        try:
            secured = await tls.accept(stream, self._tls, self._limits.tcp_idle)
        except trio.BrokenResourceError as error:
            if why := tls.distrust(error):
                self._requests.complain(Message(), Peer(ip, stream=True), f"TLS: {why}")
            raise
        # RFC 9103 §7.1: without the ALPN token, a connection may be queried but does not count for transfers.
        agreed = secured.selected_alpn_protocol() == "dot"
        names = tls.client_names(secured) if agreed else ()
        await self._serve_stream(secured, Peer(ip, True, agreed, names, lacks_alpn=not agreed), b"")

    async def _serve_stream(self, stream: trio.abc.Stream, client: Peer, received: bytes) -> None:
        framed, pace = Framed(stream, self._limits.tcp_idle, received), Pace()
        while (request := await framed.receive()) is not None:
            framed.idle = self._limits.transfer_idle
            try:
                with (
                    trio.fail_after(self._limits.transfer_time),
                    closing(self._requests.replies(request, client)) as replies,
                    ExitStack() as stack,
                ):
                    for sent, reply in enumerate(replies):
                        if sent == 1:  # Only a transfer that was allowed has a second message.
                            stack.enter_context(self._connections.sparing(client.ip))
                        await framed.send(reply)
                        await pace.rest()
            except (trio.TooSlowError, StoreError, TooLarge) as error:
                why = str(error) or "it reads too slowly (limits.transfer_idle, limits.transfer_time)"
                log.warning("transfer cut off", client=client.ip, reason=why)
                return
            framed.idle = self._limits.tcp_idle
            await pace.rest()
