"""DNS over a trio stream: framing, idle limits, and accepting connections up to a bound."""

import socket
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager

import trio

from secondaryd import log
from secondaryd.errors import reason
from secondaryd.net.sockets import pack_ip

# The ways in which a peer ends a conversation badly.
HANGUPS = (trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError, ConnectionError)
_READ_SIZE = 1 << 14
_ACCEPT_PAUSE = 0.1

Handler = Callable[[trio.SocketStream, str], Awaitable[None]]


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
        await self._fill()
        return self._whole.popleft() if self._whole else None

    async def receive_many(self) -> list[bytes]:
        """All the messages that have arrived, waiting for one; none once the peer has finished."""
        await self._fill()
        messages = list(self._whole)
        self._whole.clear()
        return messages

    async def send(self, message: bytes) -> None:
        await self.send_many([message])

    async def send_many(self, messages: Iterable[bytes]) -> None:
        """Several tasks may send at once."""
        frames = b"".join([len(message).to_bytes(2) + message for message in messages])
        with trio.fail_after(self.idle):
            async with self._sending:
                await self.stream.send_all(frames)

    async def _fill(self) -> None:
        with trio.fail_after(self.idle):
            await trio.lowlevel.checkpoint_if_cancelled()
            while not self._whole and (chunk := await self.stream.receive_some(_READ_SIZE)):
                self._split(bytes(chunk))

    def _split(self, chunk: bytes) -> None:
        data, at = self._partial + chunk, 0
        while len(data) >= (end := at + 2 + int.from_bytes(data[at : at + 2])):
            self._whole.append(data[at + 2 : end])
            at = end
        self._partial = data[at:]


class ConnectionLimit:
    """A bound on open connections, overall and per source, which several listeners may share.

    A source past its share is refused. When all places are taken, the oldest connection of the source that has
    most makes room, so that a few sources cannot shut out the rest.
    """

    def __init__(self, total: int, per_source: int) -> None:
        self.total = total
        self.per_source = per_source
        self.refused = 0
        self._held: Counter[bytes] = Counter()
        self._spared: Counter[bytes] = Counter()
        self._open: dict[trio.CancelScope, bytes] = {}

    def __len__(self) -> int:
        return len(self._open)

    def take(self, host: str) -> trio.CancelScope | None:
        """A place, which is cancelled if it has to make room; or None."""
        source = _source_of(host)
        if self._held[source] >= self.per_source or (len(self) >= self.total and not self._make_room(source)):
            self.refused += 1
            return None
        place = trio.CancelScope()
        self._held[source] += 1
        self._open[place] = source
        return place

    def leave(self, place: trio.CancelScope) -> None:
        if (source := self._open.pop(place, None)) is not None:
            self._held[source] -= 1
            if not self._held[source]:
                del self._held[source]

    @contextmanager
    def sparing(self, host: str) -> Iterator[None]:
        """For a source that has shown its right to be here: meanwhile, all others make room before it does."""
        source = Counter([_source_of(host)])
        self._spared += source
        try:
            yield
        finally:
            self._spared -= source

    def _make_room(self, newcomer: bytes) -> bool:
        first = max(self._held, key=self._excess, default=None)
        if first is None or (self._held[newcomer] and self._excess(first) <= self._excess(newcomer)):
            return False
        oldest = next(place for place, source in self._open.items() if source == first)
        oldest.cancel()
        self.leave(oldest)
        return True

    def _excess(self, source: bytes) -> tuple[bool, int]:
        return source not in self._spared, self._held[source]


def _source_of(host: str) -> bytes:
    """One IPv6 client has a whole /64."""
    return pack_ip(host)[:8]


async def serve(listening: socket.socket, handler: Handler, places: ConnectionLimit) -> None:
    """Run `handler(stream, host)` for each connection, until cancelled. `listening` is non-blocking and stays open.

    Nothing that happens on a connection gets past here.
    """
    failing = False
    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listening)
            try:
                sock, address = listening.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError as error:  # Out of descriptors or memory, which passes.
                if not failing:
                    log.warning("cannot accept connections", error=reason(error))
                failing = True
                await trio.sleep(_ACCEPT_PAUSE)
                continue
            failing = False
            if (place := places.take(address[0])) is None:
                sock.close()
            else:
                nursery.start_soon(_converse, sock, address[0], handler, places, place)


async def _converse(
    sock: socket.socket, host: str, handler: Handler, places: ConnectionLimit, place: trio.CancelScope
) -> None:
    try:
        with place, trio.socket.from_stdlib_socket(sock) as connection:
            await handler(trio.SocketStream(connection), host)
    except* HANGUPS:
        pass
    except* Exception:
        log.bug("connection", client=host)
    finally:
        places.leave(place)
