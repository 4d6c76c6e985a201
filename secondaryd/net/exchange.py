"""Requests and their replies, one or many at a time, on a socket or stream that the caller has opened."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol

import trio

from secondaryd.errors import SecondarydError, reason
from secondaryd.wire.constants import QR, TC
from secondaryd.wire.framing import framed, split_frames
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Key, Tsig, TsigError

WINDOW = 32
_IDS_AT_ONCE = 256
_ids: list[int] = []


def random_id() -> int:
    """A message ID that nobody can guess. One system call gives many."""
    if not _ids:
        _ids.extend(memoryview(os.urandom(2 * _IDS_AT_ONCE)).cast("H"))
    return _ids.pop()


class ExchangeError(SecondarydError):
    """No usable reply came."""


class Silence(ExchangeError):
    """Nothing came in time."""


class NotListening(ExchangeError):
    """The peer's host says that nothing has that port or socket open."""


class Exchange:
    """One request and, in time, its reply. The message gets a random ID.

    A reply that fails its TSIG check is kept, because its RCODE may explain why, and `tsig_error` says what is wrong.
    """

    __slots__ = ("_tsig", "reply", "request", "tsig_error")

    def __init__(self, request: Message, key: Key | None = None) -> None:
        request.id = random_id()
        self.request = request
        self.reply: Message | None = None
        self.tsig_error: ExchangeError | None = None
        self._tsig = Tsig(key) if key else None

    @property
    def telling_tsig_error(self) -> ExchangeError | None:
        """None also if the reply is an unsigned error, whose RCODE says more than that it is unsigned."""
        is_unsigned_error = self.reply is not None and self.reply.rcode and not self.reply.signature
        return None if is_unsigned_error else self.tsig_error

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
        except TsigError as error:
            self.tsig_error = ExchangeError(str(error), error.kind)
        except Malformed as error:
            self.tsig_error = ExchangeError(str(error))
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
                exchange.request.id = random_id()
            self.open[exchange.request.id] = exchange
            yield exchange.to_wire()

    def receive(self, wire: bytes) -> bool:
        ident = int.from_bytes(wire[:2])
        if ident not in self.open or not self.open[ident].accept(wire):
            return False
        del self.open[ident]
        return True


def why_broken(error: OSError | trio.BrokenResourceError) -> str:
    cause = error if isinstance(error, OSError) else error.__cause__
    return reason(cause) if isinstance(cause, OSError) else "the connection broke"


def exchange_error(error: OSError | trio.BrokenResourceError) -> ExchangeError:
    kind = NotListening if isinstance(error, ConnectionRefusedError | FileNotFoundError) else ExchangeError
    return kind(why_broken(error))


@contextmanager
def talking(timeout: float) -> Iterator[trio.CancelScope]:
    """Turn a time-out, and whatever can go wrong with a socket or stream, into an ExchangeError."""
    try:
        with trio.move_on_after(timeout) as scope:
            yield scope
    except (OSError, trio.BrokenResourceError) as error:
        raise exchange_error(error) from None
    if scope.cancelled_caught:
        raise Silence(f"no reply in {timeout:g}s")


class DatagramSocket(Protocol):
    """A UDP socket that is connected to one server. Failures are ExchangeErrors."""

    def send(self, message: bytes) -> None: ...
    async def receive(self) -> list[bytes]: ...
    def close(self) -> None: ...


async def over_udp(sock: DatagramSocket, exchanges: Iterable[Exchange], *, timeout: float) -> None:
    """Send each request once, and return when all have replies. `timeout` runs from the latest reply."""
    window = _Window(exchanges)
    with talking(timeout) as scope:
        while True:
            for wire in window.fill():
                sock.send(wire)
            if not window.open:
                return
            scope.deadline = trio.current_time() + timeout
            while not sum(map(window.receive, await sock.receive())):
                pass


async def over_stream(stream: trio.abc.Stream, exchanges: Iterable[Exchange], *, timeout: float) -> None:
    """As `over_udp`, on a TCP or TLS connection."""
    window = _Window(exchanges)
    unread = b""
    with talking(timeout) as scope:
        while True:
            if frames := framed(window.fill()):
                await stream.send_all(frames)
            if not window.open:
                return
            if not (chunk := await stream.receive_some()):
                raise ExchangeError("the connection closed before the reply")
            messages, unread = split_frames(unread + chunk)
            if sum(map(window.receive, messages)):
                scope.deadline = trio.current_time() + timeout
