"""Requests over QUIC that need the main process. Main gets each as a connection that brings that one request."""

import select
import socket
from typing import Generic, TypeVar

from secondaryd.net.quic.session import DOQ_EXCESSIVE_LOAD, DOQ_INTERNAL_ERROR
from secondaryd.worker.handover import Channels, HandedConnection, send_connection
from secondaryd.worker.quic_connection import MAX_UNSENT, QuicRequests

_FROM_MAIN = 1 << 16
_EVENTS_IN_A_TURN = 4


R = TypeVar("R", bound=QuicRequests)


class _Relay(Generic[R]):
    def __init__(self, requests: R, stream: int, main: socket.socket) -> None:
        self.requests = requests
        self.stream = stream
        self.main = main
        self.has_replied = False
        self.paused_at: float | None = None


class QuicRelays(Generic[R]):
    """Main is read only while the client keeps up. So main's own limits on a transfer hold here too."""

    def __init__(self, channels: Channels, most: int) -> None:
        self._channels = channels
        self._most = most
        self.poller = select.epoll()
        self._by_descriptor: dict[int, _Relay[R]] = {}
        self._by_stream: dict[tuple[R, int], _Relay[R]] = {}

    def add(self, requests: R, stream: int, handed: HandedConnection) -> bool:
        """Returns False if there is no room for it, which the client is told."""
        main = self._hand_over(handed) if len(self._by_stream) < self._most else None
        if main is None:
            requests.session.abandon(stream, DOQ_EXCESSIVE_LOAD)
            return False
        requests.relayed.add(stream)
        self._by_descriptor[main.fileno()] = self._by_stream[requests, stream] = _Relay(requests, stream, main)
        self.poller.register(main, select.EPOLLIN)
        return True

    def _hand_over(self, handed: HandedConnection) -> socket.socket | None:
        try:
            ours, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        except OSError:  # Out of descriptors.
            return None
        with theirs:
            ours.shutdown(socket.SHUT_WR)
            if send_connection(self._channels, theirs, handed):
                return ours
        ours.close()
        return None

    def serve(self, now: float) -> set[R]:
        """Pass on some of what main has sent. Returns the connections that now have something to transmit."""
        served = set()
        for fd, _ in self.poller.poll(0, _EVENTS_IN_A_TURN):
            relay = self._by_descriptor[fd]
            self._take_replies(relay)
            relay.requests.active_at = now
            served.add(relay.requests)
        return served

    def _take_replies(self, relay: _Relay[R]) -> None:
        session = relay.requests.session
        try:
            replies = relay.main.recv(_FROM_MAIN)
        except BlockingIOError:
            return
        except ConnectionError:
            replies = b""
        if not (replies or relay.has_replied):
            session.abandon(relay.stream, DOQ_INTERNAL_ERROR)
        elif session.can_send(relay.stream):
            session.write(relay.stream, replies, is_last=not replies)
            relay.has_replied = True
        if not replies:
            self._close(relay)

    def regulate(self, requests: R, now: float) -> None:
        """Call it when a connection has transmitted. A request that the client has called off is dropped."""
        for stream in list(requests.relayed):
            relay = self._by_stream[requests, stream]
            if not requests.session.can_send(stream):
                self._close(relay)
            elif requests.session.get_send_buffer_size(stream) < MAX_UNSENT:
                if relay.paused_at is not None:
                    self.poller.register(relay.main, select.EPOLLIN)
                    relay.paused_at = None
            elif relay.paused_at is None:
                self.poller.unregister(relay.main)
                relay.paused_at = now

    def stalled(self, since: float) -> set[R]:
        """The connections whose client has kept main waiting since then."""
        relays = self._by_stream.values()
        return {relay.requests for relay in relays if relay.paused_at is not None and relay.paused_at < since}

    def drop(self, requests: R) -> None:
        for stream in list(requests.relayed):
            self._close(self._by_stream[requests, stream])

    def _close(self, relay: _Relay[R]) -> None:
        relay.requests.relayed.remove(relay.stream)
        del self._by_stream[relay.requests, relay.stream]
        del self._by_descriptor[relay.main.fileno()]
        if relay.paused_at is None:
            self.poller.unregister(relay.main)
        relay.main.close()
