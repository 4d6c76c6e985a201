"""Asking a server: one question, or many with a window, over UDP or a stream."""

import secrets
import socket
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager

import trio

from secondaryd.errors import SecondarydError, reason
from secondaryd.net.hosts import family_of, socket_address
from secondaryd.wire.constants import MAX_MESSAGE, QR, TC
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Key, Tsig, TsigError

WINDOW = 32
Address = tuple[str, int]


class ExchangeError(SecondarydError):
    """No usable reply came."""


class Silence(ExchangeError):
    """Nothing came in time."""


class NotListening(ExchangeError):
    """The peer's host says that nothing has that port or socket open."""


class Exchange:
    """One request and, in time, its reply. The message gets a random ID.

    A reply that fails its TSIG check is kept, because its RCODE may explain why, and `distrust` says what is wrong.
    """

    __slots__ = ("_tsig", "distrust", "reply", "request")

    def __init__(self, request: Message, key: Key | None = None) -> None:
        request.id = secrets.randbits(16)
        self.request = request
        self.reply: Message | None = None
        self.distrust: str | None = None
        self._tsig = Tsig(key) if key else None

    def to_wire(self) -> bytes:
        """Call it once: to ask again, make another Exchange."""
        wire = self.request.to_wire()
        return self._tsig.sign(wire) if self._tsig else wire

    def accept(self, wire: bytes) -> bool:
        """Take these bytes as the reply, if that is what they are."""
        try:
            reply = Message.from_wire(wire)
        except Malformed:
            return False
        if not self._is_answered_by(reply):
            return False
        self.reply = reply
        try:
            if self._tsig:
                self._tsig.verify(wire, reply.signature)
        except (TsigError, Malformed) as error:
            self.distrust = str(error)
        return True

    def _is_answered_by(self, reply: Message) -> bool:
        if reply.id != self.request.id or not reply.flags & QR:
            return False
        if reply.question is None:  # A server that rejects a message need not have read past its header.
            return reply.rcode != 0 or bool(reply.flags & TC)
        return reply.opcode == self.request.opcode and reply.question.matches(self.request.question)


class _Window:
    """The requests that are under way, by ID."""

    def __init__(self, exchanges: Iterable[Exchange]) -> None:
        self._unsent = iter(exchanges)
        self.open: dict[int, Exchange] = {}

    def fill(self) -> Iterator[bytes]:
        while len(self.open) < WINDOW and (exchange := next(self._unsent, None)):
            while exchange.request.id in self.open:
                exchange.request.id = secrets.randbits(16)
            self.open[exchange.request.id] = exchange
            yield exchange.to_wire()

    def receive(self, wire: bytes) -> bool:
        ident = int.from_bytes(wire[:2])
        if ident not in self.open or not self.open[ident].accept(wire):
            return False
        del self.open[ident]
        return True


def _socket_for(host: str, kind: socket.SocketKind, source: str | None) -> socket.socket:
    """A non-blocking socket that can reach `host`. Raises OSError, or ExchangeError if `source` is not ours."""
    sock = socket.socket(family_of(host), kind)
    sock.setblocking(False)
    try:
        if source:
            sock.bind(socket_address(source, 0))
    except OSError as error:
        sock.close()
        raise ExchangeError(f"cannot send from {source}: {reason(error)}") from None
    return sock


def why_broken(error: OSError | trio.BrokenResourceError) -> str:
    cause = error if isinstance(error, OSError) else error.__cause__
    return reason(cause) if isinstance(cause, OSError) else "the connection broke"


def _exchange_error(error: OSError | trio.BrokenResourceError) -> ExchangeError:
    kind = NotListening if isinstance(error, ConnectionRefusedError | FileNotFoundError) else ExchangeError
    return kind(why_broken(error))


@contextmanager
def talking(timeout: float) -> Iterator[trio.CancelScope]:
    """Turn a time-out, and whatever can go wrong with a socket or stream, into an ExchangeError."""
    try:
        with trio.move_on_after(timeout) as scope:
            yield scope
    except (OSError, trio.BrokenResourceError) as error:
        raise _exchange_error(error) from None
    if scope.cancelled_caught:
        raise Silence(f"no reply in {timeout:g}s")


class ConnectedUdp:
    """A UDP socket to one server. It is a plain one, because trio's yields to the scheduler at every datagram."""

    def __init__(self, address: Address, source: str | None = None) -> None:
        try:
            with ExitStack() as on_failure:
                self._sock = on_failure.enter_context(_socket_for(address[0], socket.SOCK_DGRAM, source))
                self._sock.connect(socket_address(*address))
                on_failure.pop_all()
        except OSError as error:
            raise _exchange_error(error) from None

    def send(self, message: bytes) -> None:
        try:
            self._sock.send(message)
        except OSError as error:
            raise _exchange_error(error) from None

    async def receive(self) -> list[bytes]:
        """Wait for datagrams, and return some of those that have come."""
        await trio.lowlevel.wait_readable(self._sock)
        received: list[bytes] = []
        try:
            while len(received) < WINDOW:
                received.append(self._sock.recv(MAX_MESSAGE))
        except BlockingIOError:
            pass
        except OSError as error:
            if not received:
                raise _exchange_error(error) from None
        return received

    def close(self) -> None:
        self._sock.close()


async def over_udp(
    address: Address, exchanges: Iterable[Exchange], *, timeout: float, source: str | None = None
) -> None:
    """Send each request once, and return when all have replies. `timeout` runs from the latest reply."""
    window = _Window(exchanges)
    with talking(timeout) as scope, closing(ConnectedUdp(address, source)) as sock:
        while True:
            for wire in window.fill():
                sock.send(wire)
            if not window.open:
                return
            scope.deadline = trio.current_time() + timeout
            while not sum(map(window.receive, await sock.receive())):
                pass


async def over_stream(stream: trio.abc.Stream, exchanges: Iterable[Exchange], *, timeout: float) -> None:
    """As `over_udp`, on a TCP or TLS connection, which stays open."""
    window, received = _Window(exchanges), bytearray()
    with talking(timeout) as scope:
        while True:
            if frames := b"".join([len(wire).to_bytes(2) + wire for wire in window.fill()]):
                await stream.send_all(frames)
            if not window.open:
                return
            if not (chunk := await stream.receive_some()):
                raise ExchangeError("the connection closed before the reply")
            received += chunk
            while len(received) >= (end := 2 + int.from_bytes(received[:2])):
                if window.receive(bytes(received[2:end])):
                    scope.deadline = trio.current_time() + timeout
                del received[:end]


async def connect(address: Address, *, timeout: float, source: str | None = None) -> trio.SocketStream:
    """A TCP connection to a numeric address."""
    with talking(timeout):
        sock = trio.socket.from_stdlib_socket(_socket_for(address[0], socket.SOCK_STREAM, source))
        try:
            await sock.connect(socket_address(*address))
        except BaseException:
            sock.close()
            raise
    return trio.SocketStream(sock)


async def ask(address: Address, message: Message, key: Key | None = None, timeout: float = 2) -> Message:
    """Ask over UDP, and over TCP if the reply is truncated or none comes. Each step may take `timeout`."""
    exchange = Exchange(message, key)
    try:
        await over_udp(address, [exchange], timeout=timeout)
    except Silence as silence:
        try:
            exchange = await _ask_over_tcp(address, Exchange(message, key), timeout)
        except ExchangeError:
            raise silence from None
    else:
        if exchange.reply and exchange.reply.flags & TC:
            exchange = await _ask_over_tcp(address, Exchange(message, key), timeout)
    if exchange.distrust or exchange.reply is None:
        raise ExchangeError(exchange.distrust)
    return exchange.reply


async def _ask_over_tcp(address: Address, exchange: Exchange, timeout: float) -> Exchange:
    async with await connect(address, timeout=timeout) as stream:
        await over_stream(stream, [exchange], timeout=timeout)
    return exchange
