"""Queries over UDP, each with a random ID, from a socket of its own on a port that the kernel picks at random."""

import os
import socket
from _socket import socket as bare_socket  # The wrapper in `socket` is written in Python, and slow to make and close.
from typing import Any

from secondaryd.errors import reason
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.hosts import socket_address
from secondaryd.resolver.pump import Channel, Pump
from secondaryd.resolver.upstream.exchange import Passage, UpstreamExchange
from secondaryd.wire.constants import MAX_MESSAGE
from secondaryd.wire.message import match_reply

_IPV4, _IPV6 = int(socket.AF_INET), int(socket.AF_INET6)
_DATAGRAMS = int(socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


class _Socket(Channel):
    """One exchange's socket."""

    def __init__(self, pump: Pump, exchange: UpstreamExchange, wire: bytes, source: str | None) -> None:
        Channel.__init__(self)
        self._pump = pump
        self._exchange = exchange
        self._wire = wire
        self._source = source
        self._sock: Any = None
        self._fd = -1

    def flush(self) -> None:
        if self._exchange.job is None:
            return
        host = self._exchange.server.host
        port = self._exchange.server.port
        try:
            self._sock = bare_socket(_IPV6 if ":" in host else _IPV4, _DATAGRAMS)
            if self._source is not None:
                self._bind(self._source)
            self._sock.connect(socket_address(host, port) if "%" in host else (host, port))
            self._sock.send(self._wire)
            self._fd = self._sock.fileno()
            self._pump.watch(self._fd, self)
        except OSError as error:
            self._fail(error)

    def on_ready(self, now: float) -> None:
        exchange = self._exchange
        try:
            exchange.reply = match_reply(exchange.query, self._sock.recv(MAX_MESSAGE))
        except BlockingIOError:
            return
        except OSError as error:
            self._fail(error)
        if exchange.reply is not None:
            self.close()
            self._pump.machine.wake(exchange)

    def close(self) -> None:
        if self._sock is not None:
            self._pump.unwatch(self._fd, True)
            self._sock.close()
            self._sock = None

    def _bind(self, source: str) -> None:
        try:
            self._sock.bind(socket_address(source, 0))
        except OSError as error:
            raise OSError(f"cannot send from {source}: {reason(error)}") from None

    def _fail(self, error: OSError) -> None:
        self._exchange.error = ExchangeError(reason(error))
        self.close()
        self._pump.machine.wake(self._exchange)


class _UdpPassage(Passage):
    def __init__(self, sock: _Socket) -> None:
        self._sock = sock

    def end(self) -> None:
        self._sock.close()


class UdpSender:
    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._ids: list[int] = []

    def send(self, exchange: UpstreamExchange, source: str | None) -> None:
        if not self._ids:
            self._ids = memoryview(os.urandom(512)).cast("H").tolist()
        exchange.query.id = self._ids.pop()
        sock = _Socket(self._pump, exchange, exchange.query.to_wire(), source)
        exchange.passage = _UdpPassage(sock)
        self._pump.flush_soon(sock)
