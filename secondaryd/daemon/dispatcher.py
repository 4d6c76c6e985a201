"""Main's side of the DNS port: what workers hand over. Over TLS, the worker stays between us and the client."""

import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import islice
from typing import NoReturn

import trio

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.daemon.daemon import Daemon
from secondaryd.downstream.replies import Withdrawn
from secondaryd.downstream.updates import AllowedUpdate
from secondaryd.net import batch
from secondaryd.net.client import Client
from secondaryd.net.hosts import host_of, pack_ip, unpack_ip
from secondaryd.net.plain import PlainStream
from secondaryd.net.prefixes import Prefixes, pack_networks
from secondaryd.net.ratelimit import Buckets
from secondaryd.net.stream import ConnectionLimit, Framed, admit
from secondaryd.runtime.pace import Pace
from secondaryd.store.errors import StoreError
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.traffic.observed import at_socket
from secondaryd.wire.message import Message, TooLarge
from secondaryd.worker import handover

# A busy turn serves hundreds of connections. What waits here must not need many turns.
_DATAGRAMS_IN_A_TURN = 256
_CONNECTIONS_IN_A_TURN = 64
_MESSAGES_IN_A_SEND = 32
_LAST_DATAGRAMS = 10_000
_NOTICES_PER_SECOND = 32  # Up to this rate each NOTIFY is answered at once.
_GATHERING = 0.01


class Dispatcher:
    """Does the I/O for `Requests`."""

    def __init__(self, daemon: Daemon, traffic: TrafficMonitor, channels: handover.Channels) -> None:
        self._requests = daemon.requests
        self._updates = daemon.updates
        self._traffic = traffic
        self._channels = channels
        self._connections = ConnectionLimit(0, 0)
        self._sockets: Mapping[int, socket.socket] = {}
        self.reconfigure(daemon.config)

    def reconfigure(self, config: Config) -> None:
        self._limits = limits = config.limits
        self._proxies = Prefixes(pack_networks(config.server.proxy_from))
        self._connections.reconfigure(limits.tcp_connections, limits.tcp_connections_per_source)

    def reply_through(self, sockets: Mapping[int, socket.socket]) -> None:
        """Use these listening sockets, by descriptor. Datagrams that came through one that goes are answered first."""
        if self._sockets.keys() - sockets.keys():
            for channel in self._channels.notify, self._channels.signed:
                self._answer_datagrams(channel, _LAST_DATAGRAMS)
        self._sockets = sockets

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            self._nursery = nursery
            nursery.start_soon(self._take_notices, self._channels.notify)
            nursery.start_soon(self._take_datagrams, self._channels.signed)
            await self._take_connections(self._channels.connections, nursery)

    def _may_speak_for(self, peer: bytes, client: bytes) -> bool:
        """A reload may have withdrawn the proxy since a worker believed it."""
        return peer == client or self._proxies.contains(peer)

    async def _take_notices(self, channel: socket.socket) -> NoReturn:
        """In a flood it lets them gather, since waking for each would cost more than answering it."""
        allowance = Buckets(_NOTICES_PER_SECOND, _NOTICES_PER_SECOND)
        while True:
            await trio.lowlevel.wait_readable(channel)
            count = self._answer_each(channel, _DATAGRAMS_IN_A_TURN)
            if count < _DATAGRAMS_IN_A_TURN and not allowance.spend(None, trio.current_time()):
                await trio.sleep(_GATHERING)

    async def _take_datagrams(self, channel: socket.socket) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(channel)
            self._answer_datagrams(channel, _DATAGRAMS_IN_A_TURN)

    def _answer_datagrams(self, channel: socket.socket, most: int) -> None:
        with ExitStack() as stack:
            with suppress(StoreError):  # NOTIFY needs no store, and the other requests report it for themselves.
                stack.enter_context(self._requests.at_one_commit())
            self._answer_each(channel, most)

    def _answer_each(self, channel: socket.socket, most: int) -> int:
        """Returns how many there were."""
        count = 0
        try:
            while count < most:
                self._answer_datagram(*handover.receive_datagram(channel))
                count += 1
        except BlockingIOError:
            pass
        except Exception:
            log.bug("datagram")
        return count

    def _answer_datagram(self, packet: bytes, client: bytes, listener: int, route: batch.Route, proxied: bytes) -> None:
        if self._may_speak_for(pack_ip(host_of(route[0])), client):
            peer = Client(unpack_ip(client))
            if update := self._requests.update_to_forward(packet, peer):
                self._nursery.start_soon(self._forward_datagram, update, listener, route, proxied)
                return
            reply = b"".join(self._requests.replies(packet, peer))  # There is at most one.
            self._send_datagram(self._sockets.get(listener), route, proxied, peer, packet, reply)

    def _send_datagram(
        self,
        sock: socket.socket | None,
        route: batch.Route,
        proxied: bytes,
        client: Client,
        request: bytes,
        reply: bytes,
    ) -> None:
        if sock and reply:
            batch.send(sock, reply, route)
        if sock and self._traffic.is_wanted:
            self._observe(client, (route, sock.getsockname(), proxied), request, reply)

    def _observe(self, client: Client, ends: handover.Ends, request: bytes, reply: bytes) -> None:
        if self._traffic.is_wanted:
            seen = at_socket(time.time(), client.transport, pack_ip(client.host), *ends, request, reply)
            self._traffic.observe([seen])

    async def _forward_datagram(self, update: AllowedUpdate, listener: int, route: batch.Route, proxied: bytes) -> None:
        sock = self._sockets.get(listener)
        try:
            reply = await self._updates.forward(update) or b""
            if sock is self._sockets.get(listener):
                self._send_datagram(sock, route, proxied, update.client, update.wire, reply)
        except Exception:
            log.bug("update")

    async def _take_connections(self, channel: socket.socket, nursery: trio.Nursery) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(channel)
            with suppress(OSError):
                for _ in range(_CONNECTIONS_IN_A_TURN):
                    self._take_connection(*handover.receive_connection(channel), nursery)

    def _take_connection(
        self, sock: socket.socket | None, handed: handover.HandedConnection, nursery: trio.Nursery
    ) -> None:
        ip = unpack_ip(handed.client)
        if handed.complaint:
            self._requests.complain(Message(), Client(ip, "tcp"), handed.complaint)
        elif sock:
            admit(nursery, sock, ip, partial(self._serve_handed, handed), self._connections)

    async def _serve_handed(self, handed: handover.HandedConnection, stream: trio.SocketStream, ip: str) -> None:
        client = Client(ip, "tcp")
        if encryption := handed.encryption:
            client = Client(ip, encryption.transport, encryption.names, encryption.lacks_alpn, encryption.distrust)
        async with PlainStream(stream) as plain:
            with suppress(OSError):
                await self._serve_stream(plain, client, handed)

    async def _serve_stream(self, stream: trio.abc.Stream, client: Client, handed: handover.HandedConnection) -> None:
        trusted = partial(self._may_speak_for, handed.peer, handed.client)
        framed = Framed(stream, self._limits.tcp_idle, handed.unanswered)
        unsent: list[bytes] = []  # The replies to pipelined requests go together.
        pace = Pace()
        while (request := await framed.receive()) is not None and trusted():
            framed.idle = self._limits.transfer_idle
            try:
                if update := self._requests.update_to_forward(request, client):
                    await _send_all(framed, unsent)
                    unsent.append(await self._updates.forward(update) or b"")
                    self._observe(client, handed.ends, request, unsent[-1])
                else:
                    with closing(self._requests.replies(request, client)) as replies:
                        if first_two := list(islice(replies, 2)):
                            self._observe(client, handed.ends, request, first_two[0])
                        unsent += first_two
                        if len(first_two) > 1:  # Only a transfer that was allowed has a second message.
                            await self._finish_transfer(framed, unsent, replies, client, trusted)
                if len(unsent) >= _MESSAGES_IN_A_SEND or not framed.has_waiting():
                    await _send_all(framed, unsent)
                if framed.has_waiting():
                    await pace.rest()
                else:
                    pace = Pace()  # Receiving gives way.
            except (trio.TooSlowError, StoreError, TooLarge, Withdrawn) as error:
                why = str(error) or "it reads too slowly (limits.transfer_idle, limits.transfer_time)"
                log.warning("transfer cut off", client=client.host, reason=why)
                await _send_all(framed, unsent)
                return
            framed.idle = self._limits.tcp_idle

    async def _finish_transfer(
        self, framed: Framed, unsent: list[bytes], rest: Iterator[bytes], client: Client, trusted: Callable[[], bool]
    ) -> None:
        """Several messages at a time: a send through trio costs about as much as packing one."""
        pace = Pace()
        with trio.fail_after(self._limits.transfer_time), self._connections.sparing(client.host):
            while unsent:
                await _send_all(framed, unsent)
                await pace.rest()
                if not trusted():
                    raise Withdrawn("its proxy is no longer in server.proxy_from")
                unsent += list(islice(rest, _MESSAGES_IN_A_SEND))


async def _send_all(framed: Framed, unsent: list[bytes]) -> None:
    """It empties the list, even if it fails."""
    if messages := unsent[:]:
        unsent.clear()
        await framed.send_many(messages)
