"""The HTTP listener: one request a connection, within limits of size, time and number."""

import ipaddress
import socket
from collections.abc import Awaitable, Callable, Iterable
from contextlib import aclosing
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

import h11
import trio

from secondaryd import log
from secondaryd.config.http import Http
from secondaryd.control.web.changing import MAX_BODY, METHODS, CommandRoutes, most_body
from secondaryd.control.web.responses import Response, failure
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.errors import SecondarydError
from secondaryd.net.stream import TotalLimit
from secondaryd.net.stream import serve as serve_connections

if TYPE_CHECKING:
    from secondaryd.net.tls_server import ServerContext

_READING = "GET", "HEAD"
MAX_REQUEST = 16384
REQUEST_TIMEOUT, RESPONSE_TIMEOUT = 5, 60
_BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nRetry-After: 1\r\nConnection: close\r\n\r\n"
_POLICY = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:"
_HEADERS = [
    ("Cache-Control", "no-store"),
    ("Connection", "close"),
    ("Content-Security-Policy", f"{_POLICY}; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"),
    ("X-Content-Type-Options", "nosniff"),
]


class Front(NamedTuple):
    """All that a connection needs. `context` gives the present one for TLS, if the listener has a certificate."""

    config: Http
    routes: HttpRoutes
    commands: CommandRoutes | None = None
    context: Callable[[], "ServerContext | None"] = lambda: None

    @property
    def open_commands(self) -> CommandRoutes | None:
        return self.commands if self.commands and self.commands.token_digests else None


async def serve(sockets: Iterable[socket.socket], front: Front) -> None:
    """Answer on listening TCP sockets until cancelled."""
    limit = TotalLimit(front.config.max_connections)
    busy = b"" if front.config.tls_cert else _BUSY
    async with trio.open_nursery() as nursery:
        for sock in sockets:
            nursery.start_soon(serve_connections, sock, partial(_accept, front), limit, busy)


def is_our_name(host: str, names: Iterable[str]) -> bool:
    """Whether a Host header may be answered.

    A web page can point its own name at 127.0.0.1 and then read us from the operator's browser (DNS rebinding).
    Its requests carry that name, so only addresses, localhost and names that the operator listed will do.
    """
    try:
        name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
        if name != "localhost" and name not in (listed.lower().removesuffix(".") for listed in names):
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


async def _accept(front: Front, stream: trio.SocketStream, client: str) -> None:
    if (context := front.context()) is None:
        await converse(front, stream, client)
        await stream.send_eof()
        await _linger(stream)
        return
    from secondaryd.net import tls

    secured, _ = await tls.accept(stream, context, REQUEST_TIMEOUT)
    await converse(front, secured, client)
    with trio.move_on_after(REQUEST_TIMEOUT):
        await secured.unwrap()


async def _linger(stream: trio.SocketStream) -> None:
    """Closing with bytes unread would reset the connection, and lose the response."""
    with trio.move_on_after(1):
        while await stream.receive_some():
            pass


class _Exchange:
    """One request and its response."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream
        self._connection = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST)

    async def next_event(self) -> object:
        while (event := self._connection.next_event()) is h11.NEED_DATA:
            self._connection.receive_data(bytes(await self._stream.receive_some(4096)))
        return event

    async def body(self, request: h11.Request, most: int) -> bytes | None:
        """None if it is too large."""
        if int(dict(request.headers).get(b"content-length", 0)) > most:
            return None
        if self._connection.they_are_waiting_for_100_continue:
            await self._send(h11.InformationalResponse(status_code=100, headers=[]))
        body = bytearray()
        with trio.fail_after(REQUEST_TIMEOUT if most <= MAX_BODY else RESPONSE_TIMEOUT):
            while isinstance(event := await self.next_event(), h11.Data):
                body += event.data
                if len(body) > most:
                    return None
        return bytes(body)

    async def respond(self, response: Response, allowed: str, *, is_head: bool) -> None:
        body = response.body
        headers = [("Content-Type", response.content_type), ("Allow", allowed), *_HEADERS, *response.headers]
        if isinstance(body, bytes | bytearray):
            headers.append(("Content-Length", str(len(body))))
        await self._send(h11.Response(status_code=response.code, reason=response.code.phrase, headers=headers))
        if isinstance(body, bytes | bytearray):
            with trio.fail_after(RESPONSE_TIMEOUT):
                await self._stream.send_all(b"" if is_head else body)
            return
        async with aclosing(body):
            async for piece in body:
                await self._send(h11.Data(data=piece or b"\n"))
        await self._send(h11.EndOfMessage())

    async def _send(self, event: h11.Event) -> None:
        with trio.fail_after(RESPONSE_TIMEOUT):
            await self._stream.send_all(self._connection.send(event) or b"")


async def converse(front: Front, stream: trio.abc.Stream, client: str) -> None:
    exchange = _Exchange(stream)
    is_head = False
    try:
        with trio.fail_after(REQUEST_TIMEOUT):
            request = await exchange.next_event()
        if not isinstance(request, h11.Request):
            return
        is_head = request.method == b"HEAD"
        response = await _respond(front, exchange, request, client)
    except h11.RemoteProtocolError as error:
        response = failure(HTTPStatus(error.error_status_hint), "malformed request")
    allowed = _READING + METHODS if front.open_commands else _READING
    await exchange.respond(response, ", ".join(allowed), is_head=is_head)


async def _respond(front: Front, exchange: _Exchange, request: h11.Request, client: str) -> Response:
    headers = dict(request.headers)
    host = headers.get(b"host")
    if host is not None and not is_our_name(host.decode("latin-1"), front.config.hosts):
        return failure(HTTPStatus.MISDIRECTED_REQUEST, "unknown host name; use an address, or add it to http.hosts")
    method = request.method.decode()
    target = request.target.decode()
    commands = front.open_commands
    if method in _READING:
        return await _guarded(front.routes.get(target))
    if commands is None or method not in METHODS:
        return failure(HTTPStatus.METHOD_NOT_ALLOWED, "no such method" if commands else "this listener is read-only")
    if refusal := commands.refusal(client, headers.get(b"authorization", b"")):
        return refusal
    if (body := await exchange.body(request, most_body(target))) is None:
        return failure(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body has over {most_body(target):,} bytes", "body")
    return await _guarded(commands.respond(method, target, body, client))


async def _guarded(responding: Awaitable[Response]) -> Response:
    try:
        return await responding
    except SecondarydError as error:
        return failure(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
    except Exception:
        log.bug("HTTP request")
        return failure(HTTPStatus.INTERNAL_SERVER_ERROR, "internal error; the daemon's log has the details")
