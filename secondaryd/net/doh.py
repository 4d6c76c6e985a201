"""DNS over HTTPS (RFC 8484) on HTTP/2: both ends of a connection whose TLS handshake is done."""

import base64
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qs

import h2.events
import h2.exceptions
import trio
from h2.config import H2Configuration
from h2.connection import H2Connection

from secondaryd.net.address import bracketed, unscoped
from secondaryd.net.exchange import WINDOW, Exchange, ExchangeError, talking
from secondaryd.wire.constants import HEADER_SIZE, MAX_MESSAGE

PATH = "/dns-query"
MAX_STREAMS = 100  # What h2 announces. A stream that the client resets counts until its answer is ready.
MAX_UNFINISHED = 1 << 17  # Bytes of requests that a client has begun on one connection and not ended.
_MEDIA_TYPE = b"application/dns-message"
_HEADERS_READ = (b":method", b":path", b":status", b"content-type")

# A DNS message in; out, its reply and the seconds for which HTTP caches may keep that, or None for no reply.
Answerer = Callable[[bytes], Awaitable[tuple[bytes, int] | None]]


class _Refusal(Exception):
    def __init__(self, status: HTTPStatus) -> None:
        self.status = status


@dataclass(slots=True)
class _Incoming:
    """A request or a response, as far as it has come."""

    headers: dict[bytes, bytes]
    body: bytearray = field(default_factory=bytearray)

    def extend(self, data: bytes) -> None:
        """Keeps just enough to show that a body is too large."""
        self.body += data[: MAX_MESSAGE + 1 - len(self.body)]


class _Link:
    """An HTTP/2 connection, with the bodies that wait for the peer's flow control."""

    def __init__(self, stream: trio.abc.Stream, *, client: bool) -> None:
        self.http = H2Connection(H2Configuration(client_side=client))
        self.http.initiate_connection()
        self.unsent: dict[int, bytes] = {}
        self._stream = stream
        self._incoming: dict[int, _Incoming] = {}
        self._sending = trio.Lock()

    def feed(self, data: bytes) -> list[tuple[int, _Incoming]]:
        """What these bytes complete, by stream. Raises H2Error."""
        whole = []
        try:
            events = self.http.receive_data(data)
        except KeyError:  # hyperframe can know a frame type, such as ORIGIN, that h2 has no handler for.
            raise h2.exceptions.ProtocolError("a frame of an unsupported type") from None
        for event in events:
            if isinstance(event, h2.events.RequestReceived | h2.events.ResponseReceived):
                self._incoming[event.stream_id] = _Incoming({k: v for k, v in event.headers if k in _HEADERS_READ})
            elif isinstance(event, h2.events.DataReceived):
                self.http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                if event.stream_id in self._incoming:
                    self._incoming[event.stream_id].extend(event.data)
            elif isinstance(event, h2.events.StreamEnded) and event.stream_id in self._incoming:
                whole.append((event.stream_id, self._incoming.pop(event.stream_id)))
            elif isinstance(event, h2.events.StreamReset):
                self._incoming.pop(event.stream_id, None)
                self.unsent.pop(event.stream_id, None)
        return whole

    def unfinished(self) -> int:
        return sum(len(one.body) + sum(map(len, one.headers.values())) for one in self._incoming.values())

    def send(self, ident: int, headers: list[tuple[bytes, bytes]], body: bytes) -> None:
        """Queue a request or a response for `flush`. Raises H2Error."""
        if body:
            headers += [(b"content-type", _MEDIA_TYPE), (b"content-length", b"%d" % len(body))]
        self.http.send_headers(ident, headers, end_stream=not body)
        if body:
            self.unsent[ident] = body

    async def flush(self) -> None:
        async with self._sending:
            for ident in list(self.unsent):
                self._send_body(ident, self.unsent.pop(ident))
            if data := self.http.data_to_send():
                await self._stream.send_all(data)

    def _send_body(self, ident: int, body: bytes) -> None:
        with suppress(h2.exceptions.ProtocolError):  # The peer has closed the stream.
            while body and (room := min(self.http.local_flow_control_window(ident), 1 << 14)) > 0:
                self.http.send_data(ident, body[:room], end_stream=len(body) <= room)
                body = body[room:]
            if body:
                self.unsent[ident] = body


def _message_in(request: _Incoming) -> bytes:
    """Raises _Refusal."""
    path, _, query = request.headers.get(b":path", b"").decode("latin-1").partition("?")
    method = request.headers.get(b":method")
    if path != PATH:
        raise _Refusal(HTTPStatus.NOT_FOUND)
    if method not in (b"GET", b"POST"):
        raise _Refusal(HTTPStatus.METHOD_NOT_ALLOWED)
    if method == b"POST" and request.headers.get(b"content-type", b"").split(b";")[0].strip().lower() != _MEDIA_TYPE:
        raise _Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
    try:
        message = request.body if method == b"POST" else base64.urlsafe_b64decode(parse_qs(query)["dns"][0] + "==")
    except (KeyError, ValueError):
        raise _Refusal(HTTPStatus.BAD_REQUEST) from None
    if len(message) > MAX_MESSAGE:
        raise _Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
    if len(message) < HEADER_SIZE:
        raise _Refusal(HTTPStatus.BAD_REQUEST)
    return bytes(message)


async def _respond(link: _Link, ident: int, request: _Incoming, answer: Answerer) -> None:
    try:
        if (answered := await answer(_message_in(request))) is None:
            raise _Refusal(HTTPStatus.BAD_REQUEST)
        headers, body = [(b":status", b"200"), (b"cache-control", b"max-age=%d" % answered[1])], answered[0]
    except _Refusal as refusal:
        headers, body = [(b":status", b"%d" % refusal.status), (b"allow", b"GET, POST")], b""
    with suppress(h2.exceptions.ProtocolError):  # The client no longer wants it.
        link.send(ident, headers, body)


async def serve_https(stream: trio.abc.Stream, answer: Answerer, idle: float) -> None:
    """Answer requests until the client leaves, breaks the protocol, or completes nothing for `idle` seconds."""
    link, slots = _Link(stream, client=False), trio.Semaphore(MAX_STREAMS)

    async def respond(ident: int, request: _Incoming) -> None:
        await _respond(link, ident, request, answer)
        await link.flush()
        slots.release()
        patience.deadline = trio.current_time() + idle

    with trio.move_on_after(idle) as patience:
        async with trio.open_nursery() as nursery:
            with suppress(h2.exceptions.ProtocolError):
                await link.flush()
                async for chunk in stream:
                    for ident, request in link.feed(bytes(chunk)):
                        patience.deadline = trio.current_time() + idle
                        await slots.acquire()
                        nursery.start_soon(respond, ident, request)
                    if link.unfinished() > MAX_UNFINISHED:
                        break
                    await link.flush()
            nursery.cancel_scope.cancel()
    with trio.move_on_after(1), suppress(h2.exceptions.ProtocolError):
        link.http.close_connection()
        await link.flush()


async def over_https(
    stream: trio.abc.Stream, exchanges: Iterable[Exchange], *, host: str, timeout: float, path: str = PATH
) -> None:
    """As `exchange.over_stream`, by POST, on a new connection with the ALPN token h2. It cannot be used again."""
    link, unsent = _Link(stream, client=True), iter(exchanges)
    head = [(b":method", b"POST"), (b":scheme", b"https"), (b":authority", bracketed(unscoped(host)).encode("idna"))]
    head += [(b":path", path.encode()), (b"accept", _MEDIA_TYPE)]
    waiting: dict[int, Exchange] = {}
    with talking(timeout) as scope:
        try:
            while True:
                window = max(1, min(WINDOW, link.http.remote_settings.max_concurrent_streams))
                while len(waiting) < window and (exchange := next(unsent, None)):
                    waiting[ident := link.http.get_next_available_stream_id()] = exchange
                    link.send(ident, list(head), exchange.to_wire())
                if not waiting:
                    return
                await link.flush()
                if not (chunk := await stream.receive_some()):
                    raise ExchangeError("the connection closed before the reply")
                for ident, response in link.feed(bytes(chunk)):
                    _accept(waiting.pop(ident, None), response)
                    scope.deadline = trio.current_time() + timeout
        except h2.exceptions.H2Error:
            raise ExchangeError("it does not speak HTTP/2 properly") from None


def _accept(exchange: Exchange | None, response: _Incoming) -> None:
    status = response.headers.get(b":status", b"")
    if not status.startswith(b"2"):
        raise ExchangeError(f"HTTP status {status[:3].decode() if status.isdigit() else 'missing'}")
    if exchange is None or not exchange.accept(bytes(response.body)):
        raise ExchangeError("the HTTP response is not the DNS reply")
