"""TLS connections that need the main process. A session cannot change process, so the worker relays its plaintext."""

import select
import socket
from contextlib import suppress
from select import EPOLLHUP, EPOLLIN, EPOLLOUT
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from secondaryd.worker.tls import TlsSession

_FROM_CLIENT, _FROM_MAIN = 1 << 14, 1 << 16
_EVENTS_IN_A_TURN = 4


class Relay:
    """Each side is read only when what it last sent has been passed on. `main` is None once main has hung up."""

    def __init__(self, client: socket.socket, session: "TlsSession", main: socket.socket) -> None:
        self.client, self.session = client, session
        self.main: socket.socket | None = main
        self.takes_requests = not session.ended
        self.to_client = self.to_main = b""
        self.hung_up_at = 0.0

    def pass_requests(self) -> None:
        if self.takes_requests and not self.to_main:
            with suppress(BlockingIOError):
                received = self.client.recv(_FROM_CLIENT)
                self.to_main = self.session.decrypt(received)
                self.takes_requests = bool(received) and not self.session.ended
        if self.main:
            with suppress(BlockingIOError, ConnectionError):  # If main has hung up, its replies are still wanted.
                self.to_main = self.to_main[self.main.send(self.to_main) :] if self.to_main else b""
                if not self.takes_requests and not self.to_main:
                    self.main.shutdown(socket.SHUT_WR)

    def take_replies(self) -> bool:
        """False if main has no more for now."""
        try:
            replies = self.main.recv(_FROM_MAIN) if self.main else b""
        except (BlockingIOError, ConnectionError):
            return False
        self.to_client += self.session.encrypt(replies)
        return bool(replies)

    def send_replies(self) -> None:
        with suppress(BlockingIOError):
            self.to_client = self.to_client[self.client.send(self.to_client) :] if self.to_client else b""


class Relays:
    """Main applies its own limits to each relay. After main has hung up, a client has `patience` to take the rest.

    They have a poller of their own, so that however many there are, they get few turns between queries.
    """

    def __init__(self, most: int, patience: float) -> None:
        self._most, self._patience = most, patience
        self.poller = select.epoll()
        self._by_descriptor: dict[int, Relay] = {}
        self._all: dict[Relay, None] = {}

    def __len__(self) -> int:
        return len(self._all)

    def add(self, relay: Relay) -> None:
        """At the bound, the oldest that main has finished with makes room, or else the new one is closed."""
        assert relay.main
        self._all[relay] = None
        for sock in relay.client, relay.main:
            self._by_descriptor[sock.fileno()] = relay
            self.poller.register(sock, EPOLLOUT)  # Its first turn then comes at once.
        if len(self._all) > self._most:
            self.close(next((one for one in self._all if one.main is None), relay))

    def serve(self, now: float) -> None:
        for fd, events in self.poller.poll(0, _EVENTS_IN_A_TURN):
            if relay := self._by_descriptor.get(fd):
                try:
                    self._turn(relay, fd if events & EPOLLHUP else None, now)
                except (OSError, EOFError):
                    self.close(relay)

    def _turn(self, relay: Relay, hung_up: int | None, now: float) -> None:
        if hung_up == relay.client.fileno():
            raise EOFError
        if relay.main and hung_up is not None:
            while relay.take_replies():  # It is at most a socket's buffer.
                pass
            self._forget(relay.main)
            relay.main, relay.takes_requests, relay.hung_up_at = None, False, now
            relay.to_client += relay.session.close()
        relay.pass_requests()
        if not relay.to_client:
            relay.take_replies()
        relay.send_replies()
        if relay.main:
            self.poller.modify(relay.main, EPOLLIN * (not relay.to_client) | EPOLLOUT * bool(relay.to_main))
        elif not relay.to_client:
            raise EOFError
        reading = relay.takes_requests and not relay.to_main
        self.poller.modify(relay.client, EPOLLIN * reading | EPOLLOUT * bool(relay.to_client))

    def finish(self) -> None:
        """Take no more requests. Main ends each connection once it has answered those that it has."""
        for relay in self._all:
            if relay.takes_requests:
                relay.takes_requests = False
                relay.pass_requests()

    def close_stalled(self, now: float) -> None:
        for relay in self.all():
            if relay.main is None and now > relay.hung_up_at + self._patience:
                self.close(relay)

    def all(self) -> list[Relay]:
        return list(self._all)

    def close(self, relay: Relay) -> None:
        del self._all[relay]
        with suppress(OSError):
            relay.client.send(relay.to_client + relay.session.close())
        for sock in filter(None, (relay.client, relay.main)):
            self._forget(sock)

    def _forget(self, sock: socket.socket) -> None:
        del self._by_descriptor[sock.fileno()]
        self.poller.unregister(sock)
        sock.close()
