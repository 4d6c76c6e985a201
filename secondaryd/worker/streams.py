"""A worker's TCP and TLS connections, and the limits on them."""

import select
import socket
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from secondaryd.net.hosts import host_of, pack_ip, source_of
from secondaryd.net.proxy import BadProxyHeader
from secondaryd.worker.config import AnswerSettings
from secondaryd.worker.connection import Connection
from secondaryd.worker.handover import Channels, Ends, HandedConnection, send_connection
from secondaryd.worker.relay import Relay, Relays
from secondaryd.worker.view import StoreView

if TYPE_CHECKING:
    from secondaryd.worker.tls import TlsSession, TlsSessions

_READ_SIZE = 1 << 14
_ACCEPTS_IN_A_TURN = 16
_RELAY_SOCKETS = socket.SOCK_STREAM | socket.SOCK_NONBLOCK


class _OpenConnection:
    """`active_at` moves on with each whole query, so that trickling bytes either way keeps nothing open."""

    def __init__(
        self, sock: socket.socket, address: Any, connection: Connection, poller: select.epoll, now: float
    ) -> None:
        self.poller = poller
        self.sock = sock
        self.address = address
        self.connection = connection
        self.active_at = now
        self.writing = False

    def ends(self) -> Ends:
        return (self.address, []), self.sock.getsockname(), self.connection.proxied_addresses


class TcpServer:
    """At a limit, the longest idle connection of the source that is past its share, or has most, makes room.

    A TLS handshake costs as much as a hundred queries. So those wait in a poller of their own, which gets one turn
    in each round of the worker's loop.
    """

    def __init__(
        self,
        poller: select.epoll,
        view: StoreView,
        channels: Channels,
        settings: AnswerSettings,
        tls: "TlsSessions | None",
    ) -> None:
        self._tls = tls
        self._handshakes = select.epoll()
        self.relays = Relays(settings.connections, settings.transfer_idle)
        for inner in self._handshakes, self.relays.poller:
            poller.register(inner, select.EPOLLIN)
        self._poller = poller
        self._view = view
        self._channels = channels
        self._settings = settings
        self._open: dict[int, _OpenConnection] = {}
        self._by_source: dict[bytes, set[_OpenConnection]] = {}

    def count(self) -> int:
        return len(self._open) + len(self.relays)

    def accept(self, listener: socket.socket, secured: bool) -> int:
        """Take some of the connections that are waiting, and return how many."""
        self._view.catch_up()
        for taken in range(_ACCEPTS_IN_A_TURN):
            try:
                sock, address = listener.accept()
            except (BlockingIOError, ConnectionError):
                return taken
            except OSError:  # Out of descriptors.
                self._make_room(self._open.values())
                return taken
            self._admit(sock, address, self._tls.new() if secured and self._tls else None)
        return _ACCEPTS_IN_A_TURN

    def _admit(self, sock: socket.socket, address: Any, session: "TlsSession | None") -> None:
        peer = pack_ip(host_of(address))
        proxied = session is None and self._view.is_proxy(peer)
        siblings = self._by_source.get(source_of(peer), ())
        if len(siblings) >= self._settings.connections_per_source and not proxied:
            self._make_room(siblings)
        elif len(self._open) >= self._settings.connections:
            self._make_room(max(self._by_source.values(), key=len))
        sock.setblocking(False)
        poller = self._poller if session is None else self._handshakes
        one = self._open[sock.fileno()] = _OpenConnection(
            sock, address, Connection(peer, proxied, session), poller, self._view.now
        )
        self._by_source.setdefault(source_of(peer), set()).add(one)
        poller.register(sock, select.EPOLLIN)

    def _make_room(self, among: Collection[_OpenConnection]) -> None:
        if among:
            self._view.count_drop()
            self._close(min(among, key=_active_at))

    def serve(self, fd: int) -> None:
        """The connection is readable, or writable if that is what it waits for."""
        one = self._open.get(fd)
        if one is not None:
            try:
                self._turn(one)
            except BlockingIOError:
                self._wait(one, one.writing or len(one.connection.unsent) > 0)
            except (OSError, EOFError, BadProxyHeader):
                self._explain_failed_handshake(one)
                self._close(one)
        elif fd == self._handshakes.fileno():
            for waiting, _ in self._handshakes.poll(0, 1):
                self.serve(waiting)
        elif fd == self.relays.poller.fileno():
            self._view.catch_up()
            self.relays.serve(self._view.now)

    def _explain_failed_handshake(self, one: _OpenConnection) -> None:
        peer, session = one.connection.peer, one.connection.session
        if session is not None and not session.is_established and session.verdict.distrust:
            complaint = f"TLS: {session.verdict.distrust}"
            send_connection(self._channels, None, HandedConnection(peer, peer, complaint=complaint))

    def _turn(self, one: _OpenConnection) -> None:
        connection = one.connection
        if not connection.unsent:
            received = b"" if one.writing else one.sock.recv(_READ_SIZE)
            if not received and not one.writing:
                raise EOFError
            self._view.catch_up()
            if connection.answer(self._view, received):
                one.active_at = self._view.now
            if self._view.tap is not None:
                self._view.tap.label_connection(
                    "tcp" if connection.session is None else "tls", connection.client, one.ends()
                )
            if one.poller is not self._poller and connection.session is not None and connection.session.is_established:
                one.poller.unregister(one.sock)
                one.poller, one.writing = self._poller, False
                one.poller.register(one.sock, select.EPOLLIN)
        had_replies = len(connection.unsent) > 0
        if had_replies:
            sent = one.sock.send(connection.unsent)
            connection.unsent = connection.unsent[sent:] if sent < len(connection.unsent) else b""
        # More queries may be waiting behind those replies: come back for them after the other clients.
        has_more = had_replies and len(connection.unsent) + len(connection.unanswered) > 0
        if connection.for_main and not connection.unsent:
            self._hand_over(one)
        elif not has_more and connection.session is not None and connection.session.ended:
            self._close(one)
        else:
            self._wait(one, has_more)

    def _hand_over(self, one: _OpenConnection) -> None:
        connection, session = one.connection, one.connection.session
        encryption = None if session is None else session.encryption()
        handed = HandedConnection(
            connection.peer, connection.client, connection.unanswered, encryption, ends=one.ends()
        )
        ours, theirs = (None, one.sock) if session is None else socket.socketpair(type=_RELAY_SOCKETS)
        self._forget(one)
        with theirs:
            if not send_connection(self._channels, theirs, handed):
                self._view.count_drop()
        if ours is not None and session is not None:
            self.relays.add(Relay(one.sock, session, ours))

    def _wait(self, one: _OpenConnection, writing: bool) -> None:
        if writing != one.writing:
            one.writing = writing
            one.poller.modify(one.sock, select.EPOLLOUT if writing else select.EPOLLIN)

    def close_idle(self, since: float) -> None:
        for one in list(self._open.values()):
            if one.active_at < since:
                self._close(one)

    def close_expired(self, wall: float) -> None:
        """Close the connections whose client's certificate has expired by this time since 1970."""
        for one in list(self._open.values()):
            if one.connection.session is not None and one.connection.session.verdict.until < wall:
                self._close(one)
        for relay in self.relays.all():
            if relay.session.verdict.until < wall:
                self.relays.close(relay)

    def close_withdrawn(self, settings: AnswerSettings) -> None:
        """Close the connections that rest on a proxy or a client authority that `settings` no longer has."""
        for one in list(self._open.values()):
            connection = one.connection
            was_proxy = connection.proxied and not self._view.is_proxy(connection.peer)
            if was_proxy or _is_withdrawn(self._tls, connection.session, settings):
                self._close(one)
        for relay in self.relays.all():
            if _is_withdrawn(self._tls, relay.session, settings):
                self.relays.close(relay)

    def close_all(self) -> None:
        for one in list(self._open.values()):
            self._close(one)

    def _close(self, one: _OpenConnection) -> None:
        self._forget(one)
        if one.connection.session is not None:
            with suppress(OSError):
                one.sock.send(one.connection.unsent + one.connection.session.close())
        one.sock.close()

    def _forget(self, one: _OpenConnection) -> None:
        source = source_of(one.connection.peer)
        self._by_source[source].remove(one)
        if not self._by_source[source]:
            del self._by_source[source]
        del self._open[one.sock.fileno()]
        one.poller.unregister(one.sock)


def _is_withdrawn(tls: "TlsSessions | None", session: "TlsSession | None", settings: AnswerSettings) -> bool:
    return tls is not None and session is not None and tls.is_withdrawn(session, settings.identity)


def _active_at(one: _OpenConnection) -> float:
    return one.active_at
