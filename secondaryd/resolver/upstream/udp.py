"""One query over UDP, with a random ID, from a socket of its own on a port that the kernel picks at random."""

import os
import socket
from _socket import socket as bare_socket  # The wrapper in `socket` is written in Python, and slow to make and close.
from collections.abc import Callable
from typing import Any

import trio

from secondaryd.errors import reason
from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.net.hosts import socket_address
from secondaryd.resolver.inline import InlineRunner, Suspension
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import MAX_MESSAGE
from secondaryd.wire.message import Message, match_reply

_IPV4, _IPV6 = int(socket.AF_INET), int(socket.AF_INET6)
_DATAGRAMS = int(socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


class _UdpExchange:
    """When it is over it has a `reply` or a `fault`."""

    def __init__(self, server: UpstreamServer, query: Message) -> None:
        self._server = server
        self._query = query
        self._wire = query.to_wire()
        self.sock: Any = None
        self.reply: Message | None = None
        self.fault: str | None = None

    def send(self) -> int:
        host, port = self._server.host, self._server.port
        try:
            self.sock = bare_socket(_IPV6 if ":" in host else _IPV4, _DATAGRAMS)
            self.sock.connect(socket_address(host, port) if "%" in host else (host, port))
            self.sock.send(self._wire)
        except OSError as error:
            self.fault = reason(error)
            self.close()
            return -1
        fd: int = self.sock.fileno()
        return fd

    def receive(self) -> bool:
        try:
            self.reply = match_reply(self._query, self.sock.recv(MAX_MESSAGE))
        except BlockingIOError:
            return False
        except OSError as error:
            self.fault = reason(error)
        if self.reply is None and self.fault is None:
            return False
        self.close()
        return True

    def close(self) -> None:
        if self.sock is not None:
            self.sock.close()
            self.sock = None


class UdpTransport:
    def __init__(self, runner: InlineRunner, now: Callable[[], float]) -> None:
        self._runner = runner
        self._now = now
        self._ids: list[int] = []

    async def ask(self, server: UpstreamServer, query: Message, timeout: float) -> Message:
        """Raises ExchangeError."""
        if not self._ids:
            self._ids = memoryview(os.urandom(512)).cast("H").tolist()
        query.id = self._ids.pop()
        exchange = _UdpExchange(server, query)
        deadline = self._now() + timeout
        try:
            if self._runner.inline:
                await Suspension(exchange)
            else:
                exchange.send()
            if exchange.sock is not None:
                await _wait(exchange, deadline)
        finally:
            exchange.close()
        if exchange.reply is None:
            raise ExchangeError(exchange.fault) if exchange.fault else Silence(f"no reply in {timeout:g}s")
        return exchange.reply


async def _wait(exchange: _UdpExchange, deadline: float) -> None:
    with trio.move_on_at(deadline):
        while True:
            await trio.lowlevel.wait_readable(exchange.sock)
            if exchange.receive():
                return
