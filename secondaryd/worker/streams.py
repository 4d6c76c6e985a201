"""A worker's TCP connections, and the limits on them."""

import select
import socket
from collections.abc import Collection

from secondaryd.net.hosts import host_of, pack_ip, source_of
from secondaryd.net.proxy import BadProxyHeader
from secondaryd.worker.config import AnswerSettings
from secondaryd.worker.connection import Connection
from secondaryd.worker.handover import Channels, send_connection
from secondaryd.worker.view import StoreView

_READ_SIZE = 1 << 14
_ACCEPTS_IN_A_TURN = 16


class _OpenConnection:
    """`active_at` moves on with each whole query, so that trickling bytes either way keeps nothing open."""

    def __init__(self, sock: socket.socket, connection: Connection, now: float) -> None:
        self.sock = sock
        self.connection = connection
        self.active_at = now
        self.writing = False


class TcpServer:
    """At a limit, the longest idle connection of the source that is past its share, or has most, makes room."""

    def __init__(self, poller: select.epoll, view: StoreView, channels: Channels, settings: AnswerSettings) -> None:
        self._poller = poller
        self._view = view
        self._channels = channels
        self._settings = settings
        self._open: dict[int, _OpenConnection] = {}
        self._by_source: dict[bytes, set[_OpenConnection]] = {}

    def count(self) -> int:
        return len(self._open)

    def accept(self, listener: socket.socket) -> int:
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
            self._admit(sock, pack_ip(host_of(address)))
        return _ACCEPTS_IN_A_TURN

    def _admit(self, sock: socket.socket, peer: bytes) -> None:
        proxied = self._view.is_proxy(peer)
        siblings = self._by_source.get(source_of(peer), ())
        if len(siblings) >= self._settings.connections_per_source and not proxied:
            self._make_room(siblings)
        elif len(self._open) >= self._settings.connections:
            self._make_room(max(self._by_source.values(), key=len))
        sock.setblocking(False)
        one = self._open[sock.fileno()] = _OpenConnection(sock, Connection(peer, proxied), self._view.now)
        self._by_source.setdefault(source_of(peer), set()).add(one)
        self._poller.register(sock, select.EPOLLIN)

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
                self._close(one)

    def _turn(self, one: _OpenConnection) -> None:
        connection = one.connection
        if not connection.unsent:
            received = b"" if one.writing else one.sock.recv(_READ_SIZE)
            if not received and not one.writing:
                raise EOFError
            self._view.catch_up()
            if connection.answer(self._view, received):
                one.active_at = self._view.now
        had_replies = len(connection.unsent) > 0
        if had_replies:
            sent = one.sock.send(connection.unsent)
            connection.unsent = connection.unsent[sent:] if sent < len(connection.unsent) else b""
        if connection.for_main and not connection.unsent:
            if not send_connection(self._channels, one.sock, connection.peer, connection.client, connection.unanswered):
                self._view.count_drop()
            self._close(one)
        else:  # More queries may be waiting behind those replies: come back for them after the other clients.
            self._wait(one, had_replies and len(connection.unsent) + len(connection.unanswered) > 0)

    def _wait(self, one: _OpenConnection, writing: bool) -> None:
        if writing != one.writing:
            one.writing = writing
            self._poller.modify(one.sock, select.EPOLLOUT if writing else select.EPOLLIN)

    def close_idle(self, since: float) -> None:
        for one in list(self._open.values()):
            if one.active_at < since:
                self._close(one)

    def close_withdrawn(self) -> None:
        """Close the connections of those who are no longer proxies."""
        for one in list(self._open.values()):
            if one.connection.proxied and not self._view.is_proxy(one.connection.peer):
                self._close(one)

    def _close(self, one: _OpenConnection) -> None:
        source = source_of(one.connection.peer)
        self._by_source[source].remove(one)
        if not self._by_source[source]:
            del self._by_source[source]
        del self._open[one.sock.fileno()]
        self._poller.unregister(one.sock)
        one.sock.close()


def _active_at(one: _OpenConnection) -> float:
    return one.active_at
