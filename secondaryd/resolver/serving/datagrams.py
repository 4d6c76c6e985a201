"""The resolver's UDP sockets."""

import socket
from typing import Any

from secondaryd.net.batch import Route, open_batch, send
from secondaryd.net.client import Client
from secondaryd.net.hosts import host_of
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.pending import Recipient

_LAST_BATCHES = 256
_make = tuple.__new__  # A named tuple's own constructor is written in Python.


class DatagramListener(Recipient):
    """Serves one socket, which becomes its own to close. `owed` counts the replies that are still to come."""

    def __init__(self, sock: socket.socket, dispatcher: ResolverDispatcher, pump: Pump) -> None:
        Recipient.__init__(self)
        self.owed = 0
        self._sock = sock
        self._local = sock.getsockname()
        self._batch = open_batch(sock)
        self._dispatcher = dispatcher
        self._pump = pump
        self._unsent: list[tuple[bytes, Route]] = []
        self._is_retired = False
        pump.watch(sock.fileno(), self)
        pump.drain()

    def on_ready(self, now: float) -> None:
        self._serve(now)

    def retire(self, now: float) -> None:
        """Take the questions that are waiting in the socket, and close it once they are all answered."""
        self._pump.unwatch(self._sock.fileno())
        for _ in range(_LAST_BATCHES):
            if not self._serve(now):
                break
        self._is_retired = True
        self._pump.flush_soon(self)
        self._pump.drain()

    def close(self) -> None:
        if not self._is_retired:
            self._pump.unwatch(self._sock.fileno())
        self._sock.close()

    def deliver(self, query: bytes, response: bytes | None, address: Any) -> None:
        self.owed -= 1
        if self._dispatcher.watcher.is_on():
            self._dispatcher.watcher.see("udp", address, self._local, query, response)
        if response is not None:
            self._unsent.append((response, address))
        self._pump.flush_soon(self)

    def flush(self) -> None:
        for response, route in self._unsent:
            send(self._sock, response, route)
        self._unsent.clear()
        if self._is_retired and not self.owed:
            self._sock.close()

    def _serve(self, now: float) -> int:
        """Returns how many datagrams came. The hits among them are answered before the rest is looked at."""
        batch = self._batch
        dispatcher = self._dispatcher
        count = batch.receive()
        dispatcher.catch_up()
        is_watched = dispatcher.watcher.is_on()
        misses = []
        for index in range(count):
            packet = batch.packet(index)
            is_allowed = dispatcher.allowed.contains(batch.source(index))
            response = dispatcher.responses.find(packet, now, True) if is_allowed else None
            if response is None:
                misses.append((packet, batch.route(index), is_allowed))
            else:
                batch.reply(index, response, len(response))
                if is_watched:
                    dispatcher.watcher.see("udp", batch.route(index), self._local, packet, bytes(response))
        batch.flush()
        for packet, route, is_allowed in misses:
            client = _make(Client, (host_of(route[0]), "udp", (), False))
            self.owed += 1
            dispatcher.deliver(dispatcher.handle_miss(packet, client, is_allowed), packet, self, route)
        return count
