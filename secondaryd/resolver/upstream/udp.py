"""Queries over UDP, each with a random ID, from a port of its own that the kernel picks at random.

Making, watching and closing a socket costs as much as sending from it. So one that has had its reply gives up its port,
and is kept for another query.
"""

import os
import socket
from _socket import socket as bare_socket  # The wrapper in `socket` is written in Python, and slow to make and close.
from typing import Any

from secondaryd.errors import reason
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.hosts import socket_address
from secondaryd.net.ports import give_up_port
from secondaryd.resolver.pump import Channel, Pump
from secondaryd.resolver.upstream.exchange import Passage, UpstreamExchange
from secondaryd.wire.constants import MAX_MESSAGE
from secondaryd.wire.message import match_reply

MAX_SPARE_SOCKETS = 64  # For each source address.
_ANY_IPV4, _ANY_IPV6 = "0.0.0.0", "::"
_DATAGRAMS = int(socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


class _Socket(Channel):
    """It carries one exchange at a time, and is among the `spares` in between. Raises OSError."""

    def __init__(self, pump: Pump, source: str, spares: "list[_Socket]") -> None:
        Channel.__init__(self)
        self._pump = pump
        self._spares = spares
        self._exchange: UpstreamExchange | None = None
        self._peer: tuple[Any, ...] = ()
        self._may_be_kept = "%" not in source  # Giving up its port would lose its interface.
        self._sock: Any = bare_socket(socket.AF_INET6 if ":" in source else socket.AF_INET, _DATAGRAMS)
        self._fd: int = self._sock.fileno()
        try:
            if source not in (_ANY_IPV4, _ANY_IPV6):
                self._bind(source)
            pump.watch(self._fd, self)
        except OSError:
            self._sock.close()
            raise

    def send(self, exchange: UpstreamExchange) -> None:
        host = exchange.server.host
        port = exchange.server.port
        self._exchange = exchange
        exchange.passage = _UdpPassage(self)
        self._peer = socket_address(host, port) if "%" in host else (host, port)
        self._sock.connect(self._peer)
        self._sock.send(exchange.query.to_wire())

    def on_ready(self, now: float) -> None:
        exchange = self._exchange
        if exchange is None:
            self._spares.remove(self)
            self.close()
            return
        try:
            wire, sender = self._sock.recvfrom(MAX_MESSAGE)
            # A datagram from its last server may have been on its way in while it gave up its port.
            if sender == self._peer or sender == self._sock.getpeername():
                exchange.reply = match_reply(exchange.query, wire)
        except BlockingIOError:
            return
        except OSError as error:
            _fail(self._pump, exchange, error)
        if exchange.reply is not None:
            exchange.passage = None
            self._keep_or_close()
            self._pump.machine.wake(exchange)

    def close(self) -> None:
        self._exchange = None
        self._pump.unwatch(self._fd, True)
        self._sock.close()

    def _keep_or_close(self) -> None:
        if self._may_be_kept and len(self._spares) < MAX_SPARE_SOCKETS and give_up_port(self._fd):
            self._exchange = None
            self._spares.append(self)
        else:
            self.close()

    def _bind(self, source: str) -> None:
        try:
            self._sock.bind(socket_address(source, 0))
        except OSError as error:
            raise OSError(f"cannot send from {source}: {reason(error)}") from None


class _UdpPassage(Passage):
    def __init__(self, sock: _Socket) -> None:
        self._sock = sock

    def end(self) -> None:
        self._sock.close()


class UdpSender(Channel):
    def __init__(self, pump: Pump) -> None:
        Channel.__init__(self)
        self._pump = pump
        self._ids: list[int] = []
        self._unsent: list[tuple[UpstreamExchange, str | None]] = []
        self._spares: dict[str, list[_Socket]] = {}

    def send(self, exchange: UpstreamExchange, source: str | None) -> None:
        if not self._ids:
            self._ids = memoryview(os.urandom(512)).cast("H").tolist()
        exchange.query.id = self._ids.pop()
        self._unsent.append((exchange, source))
        self._pump.flush_soon(self)

    def flush(self) -> None:
        unsent = self._unsent
        self._unsent = []
        for exchange, source in unsent:
            if exchange.job is None:
                continue
            try:
                self._socket_for(source or (_ANY_IPV6 if ":" in exchange.server.host else _ANY_IPV4)).send(exchange)
            except OSError as error:
                _fail(self._pump, exchange, error)

    def close_spares(self) -> None:
        for spares in self._spares.values():
            while spares:
                spares.pop().close()

    def _socket_for(self, source: str) -> _Socket:
        spares = self._spares.get(source)
        if spares is None:
            spares = self._spares[source] = []
        return spares.pop() if spares else _Socket(self._pump, source, spares)


def _fail(pump: Pump, exchange: UpstreamExchange, error: OSError) -> None:
    exchange.error = ExchangeError(reason(error))
    exchange.close()
    pump.machine.wake(exchange)
