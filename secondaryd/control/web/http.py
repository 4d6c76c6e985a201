"""The read-only HTTP listener: one request a connection, within limits of size, time and number."""

import ipaddress
import socket
from collections.abc import Iterable
from functools import partial
from http import HTTPStatus
from urllib.parse import urlsplit

import h11
import trio

from secondaryd import log
from secondaryd.config.http import Http
from secondaryd.control.api import Controls
from secondaryd.control.web.routes import HttpRoutes, Response, failure
from secondaryd.errors import SecondarydError
from secondaryd.net.stream import TotalLimit
from secondaryd.net.stream import serve as serve_connections

MAX_REQUEST = 16384
REQUEST_TIMEOUT, RESPONSE_TIMEOUT = 5, 60
_BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nRetry-After: 1\r\nConnection: close\r\n\r\n"
_POLICY = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:"
_HEADERS = [
    ("Allow", "GET, HEAD"),
    ("Cache-Control", "no-store"),
    ("Connection", "close"),
    ("Content-Security-Policy", f"{_POLICY}; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"),
    ("X-Content-Type-Options", "nosniff"),
]


async def serve(sockets: Iterable[socket.socket], controls: Controls, config: Http) -> None:
    """Answer on listening TCP sockets until cancelled."""
    handler = partial(_converse, HttpRoutes(controls, config), config)
    limit = TotalLimit(config.max_connections)
    async with trio.open_nursery() as nursery:
        for sock in sockets:
            nursery.start_soon(serve_connections, sock, handler, limit, _BUSY)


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


async def _converse(routes: HttpRoutes, config: Http, stream: trio.SocketStream, _host: str = "") -> None:
    connection = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST)
    request = None
    try:
        with trio.fail_after(REQUEST_TIMEOUT):
            while (event := connection.next_event()) is h11.NEED_DATA:
                connection.receive_data(await stream.receive_some(4096))
    except h11.RemoteProtocolError as error:
        response = failure(HTTPStatus(error.error_status_hint), "malformed request")
    else:
        if not isinstance(event, h11.Request):
            return
        request = event
        response = await _respond(routes, config, request)
    headers = [("Content-Type", response.content_type), ("Content-Length", str(len(response.body))), *_HEADERS]
    head = connection.send(h11.Response(status_code=response.code, reason=response.code.phrase, headers=headers))
    with trio.fail_after(RESPONSE_TIMEOUT):
        await stream.send_all(head)
        if not (request and request.method == b"HEAD"):
            await stream.send_all(response.body)
        await stream.send_eof()
    with trio.move_on_after(1):  # Closing with bytes unread would reset the connection, and lose the response.
        await stream.receive_some()


async def _respond(routes: HttpRoutes, config: Http, request: h11.Request) -> Response:
    host = dict(request.headers).get(b"host")
    if host is not None and not is_our_name(host.decode("latin-1"), config.hosts):
        return failure(HTTPStatus.MISDIRECTED_REQUEST, "unknown host name; use an address, or add it to http.hosts")
    if request.method not in (b"GET", b"HEAD"):
        return failure(HTTPStatus.METHOD_NOT_ALLOWED, "this listener is read-only")
    try:
        return await routes.get(request.target.decode())
    except SecondarydError as error:
        return failure(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
    except Exception:
        log.bug("HTTP request")
        return failure(HTTPStatus.INTERNAL_SERVER_ERROR, "internal error; the daemon's log has the details")
