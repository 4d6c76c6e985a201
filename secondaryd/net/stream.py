"""DNS over a trio stream: framing, idle limits, and accepting connections up to a bound."""

import socket
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NoReturn

import trio

from secondaryd import log
from secondaryd.errors import reason
from secondaryd.net.hosts import host_of, pack_ip, source_of
from secondaryd.net.plain import send_at_once
from secondaryd.net.sockets import BACKLOG
from secondaryd.wire.framing import framed, split_frames

# The ways in which a peer ends a conversation badly.
HANGUPS = (trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError, ConnectionError)
_READ_SIZE = 1 << 14
_SEND_SIZE = 128 << 10
_ACCEPT_PAUSE = 0.1
_TIME_TO_HANG_UP = 1.0

Handler = Callable[[trio.SocketStream, str], Awaitable[None]]

_being_handled: set[socket.socket] = set()


class Framed:
    """Messages behind their two-byte lengths. Each call raises one of HANGUPS if it takes over `idle` seconds.

    The limit is on a whole message, so trickling bytes keeps nothing open.
    """

    def __init__(self, stream: trio.abc.Stream, idle: float, received: bytes = b"") -> None:
        self.stream = stream
        self.idle = idle
        self._partial = b""
        self._whole: deque[bytes] = deque()
        self._sending = trio.Lock()
        self._split(received)

    async def receive(self) -> bytes | None:
        """The next message; None once the peer has finished."""
        if not self._whole:
            await self._fill()
        return self._whole.popleft() if self._whole else None

    def has_waiting(self) -> bool:
        """Whether `receive` would return a message at once."""
        return bool(self._whole)

    async def send(self, message: bytes) -> None:
        await self.send_many([message])

    async def send_many(self, messages: Iterable[bytes]) -> None:
        """The peer has `idle` seconds to take each _SEND_SIZE bytes.

        Several tasks may send at once, unless it is a PlainStream.
        """
        frames = framed(messages)
        if not self._sending.locked() and not (frames := send_at_once(self.stream, frames)):
            return
        with trio.fail_after(self.idle) as waiting:
            async with self._sending:
                for start in range(0, len(frames), _SEND_SIZE):
                    if start:
                        waiting.relative_deadline = self.idle
                    await self.stream.send_all(frames[start : start + _SEND_SIZE])

    async def _fill(self) -> None:
        with trio.move_on_after(self.idle) as waiting:
            while not self._whole and (chunk := await self.stream.receive_some(_READ_SIZE)):
                self._split(bytes(chunk))
        if waiting.cancelled_caught:
            raise trio.TooSlowError

    def _split(self, chunk: bytes) -> None:
        messages, self._partial = split_frames(self._partial + chunk)
        self._whole += messages


async def hang_up(stream: trio.abc.Stream) -> None:
    """Close it, even in a cancelled task. Over TLS that sends close_notify, unless the peer has stopped reading."""
    with trio.move_on_after(_TIME_TO_HANG_UP, shield=True), suppress(OSError, *HANGUPS):
        await stream.aclose()


class ConnectionLimit:
    """A bound on open connections, overall and per source, which several listeners may share.

    A source past its share is refused. At the overall bound, the oldest connection of the source that has
    most makes room, so that a few sources cannot shut out the rest.
    """

    def __init__(self, total: int, per_source: int) -> None:
        self.total = total
        self.per_source = per_source
        self.refused = 0
        self._held: Counter[bytes] = Counter()
        self._spared: Counter[bytes] = Counter()
        self._open: dict[trio.CancelScope, bytes] = {}

    def reconfigure(self, total: int, per_source: int) -> None:
        self.total, self.per_source = total, per_source

    def __len__(self) -> int:
        return len(self._open)

    def take(self, host: str) -> trio.CancelScope | None:
        """Count a new connection, or return None to refuse it. Its scope is cancelled if it has to make room."""
        source = self._source_of(host)
        if self._held[source] >= self.per_source or (len(self) >= self.total and not self._make_room(source)):
            self.refused += 1
            return None
        scope = trio.CancelScope()
        self._held[source] += 1
        self._open[scope] = source
        return scope

    def leave(self, scope: trio.CancelScope) -> None:
        if (source := self._open.pop(scope, None)) is not None:
            self._held[source] -= 1
            if not self._held[source]:
                del self._held[source]

    @contextmanager
    def sparing(self, host: str) -> Iterator[None]:
        """Meanwhile, every other source makes room before this one, which has passed an access list."""
        source = Counter([self._source_of(host)])
        self._spared += source
        try:
            yield
        finally:
            self._spared -= source

    def _make_room(self, newcomer: bytes) -> bool:
        first = max(self._held, key=self._excess, default=None)
        if first is None or (self._held[newcomer] and self._excess(first) <= self._excess(newcomer)):
            return False
        oldest = next(scope for scope, source in self._open.items() if source == first)
        oldest.cancel()
        self.leave(oldest)
        return True

    def _excess(self, source: bytes) -> tuple[bool, int]:
        return source not in self._spared, self._held[source]

    def _source_of(self, host: str) -> bytes:
        return source_of(pack_ip(host))


class TotalLimit(ConnectionLimit):
    """A bound that counts all clients as one source, so that a newcomer is refused and nobody is cut off."""

    def __init__(self, total: int) -> None:
        super().__init__(total, total)

    def _source_of(self, host: str) -> bytes:
        return b""


async def serve(listening: socket.socket, handler: Handler, limit: ConnectionLimit, refusal: bytes = b"") -> None:
    """Run `handler(stream, host)` for each connection, until cancelled. `listening` is non-blocking and stays open.

    Nothing that happens on a connection gets past here. On a Unix socket, `host` is empty.
    If `listening` is closed, after trio has been told, the connections that are open carry on.
    """
    async with trio.open_nursery() as nursery:
        with suppress(trio.ClosedResourceError):
            await accept_forever(listening, partial(admit, nursery, handler=handler, limit=limit, refusal=refusal))
        await trio.sleep_forever()


def open_connections() -> int:
    """How many this process is serving, from all its listeners."""
    return len(_being_handled)


async def accept_forever(listening: socket.socket, take: Callable[[socket.socket, str], None]) -> NoReturn:
    """Call `take(sock, host)` for each connection."""
    failing = False
    while True:
        await trio.lowlevel.wait_readable(listening)
        if listening.fileno() < 0:  # It was closed after it had become readable.
            raise trio.ClosedResourceError
        try:
            accept_waiting(listening, take, 1)
        except OSError as error:  # Out of descriptors or memory, which passes.
            if not failing:
                log.warning("cannot accept connections", error=reason(error))
            failing = True
            await trio.sleep(_ACCEPT_PAUSE)
        else:
            failing = False


def accept_waiting(listening: socket.socket, take: Callable[[socket.socket, str], None], most: int = BACKLOG) -> None:
    """The same for the connections that are waiting now. Raises OSError."""
    with suppress(BlockingIOError):
        for _ in range(most):
            with suppress(ConnectionError):
                sock, address = listening.accept()
                take(sock, "" if sock.family == socket.AF_UNIX else host_of(address))


def admit(
    nursery: trio.Nursery,
    sock: socket.socket,
    host: str,
    handler: Handler,
    limit: ConnectionLimit,
    refusal: bytes = b"",
) -> None:
    """Start `handler` for a connection; or, past the limit, send `refusal` and close it."""
    if scope := limit.take(host):
        _being_handled.add(sock)
        nursery.start_soon(_run_handler, sock, host, handler, limit, scope)
        return
    with sock, suppress(OSError):
        sock.send(refusal, socket.MSG_DONTWAIT)


async def _run_handler(
    sock: socket.socket, host: str, handler: Handler, limit: ConnectionLimit, scope: trio.CancelScope
) -> None:
    try:
        with scope, trio.socket.from_stdlib_socket(sock) as connection:
            await handler(trio.SocketStream(connection), host)
    except* HANGUPS:
        pass
    except* Exception:
        log.bug("connection", client=host or None)
    finally:
        limit.leave(scope)
        _being_handled.discard(sock)
