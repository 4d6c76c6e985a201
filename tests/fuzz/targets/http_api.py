"""HTTP: whole requests, the commands' paths and bodies, tokens, and the responses that `--server` reads."""

import http.client
import io
from contextlib import suppress
from unittest import mock

import msgspec

from secondaryd.cli.api_client import ApiClient
from secondaryd.config.http import Http
from secondaryd.control import commands
from secondaryd.control.paths import command_paths
from secondaryd.control.tokens import digests_of
from secondaryd.control.web.changing import METHODS, CommandRoutes
from secondaryd.control.web.http import Front, converse
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.errors import SecondarydError
from tests.control.fakes import FakeControls, FakeHandlers, retrying, status
from tests.fuzz.base import Base, Recording, join
from tests.fuzz.samples import ORIGIN

REQUEST, BODY, AUTHORIZATION, RESPONSE = range(4)
TOKEN = b"token"
CLIENT = "192.0.2.1"
PAGES = [
    *["/?q=a", "/api/status?zone=example.com", "/api/zones/a%2e", "/readyz", "/metrics"],
    *["/?state=trouble&role=primary&sort=-name&page=2&cause=c0", "/zone?name=example.com&page=1&change=1"],
]
CHANGES = [
    ("PUT", "/api/zones/a", b'{"primaries":["::1"],"key":{"name":"k","secret":"QUJD"}}'),
    ("POST", "/api/add-zones", b'{"zones":{"a":{"primaries":["::1"]}},"replace":true}'),
    ("POST", "/api/zones/example.com/rollback", b'{"to":1,"local":true}'),
    ("POST", "/api/zones/example.com/export", b""),
    ("DELETE", "/api/zones/%61", b""),
]


class Target(Base):
    reads = "control/web/http control/web/changing control/web/routes control/paths cli/api_client"

    async def prepare(self):
        (self.folder / "token").write_bytes(TOKEN)
        self.client = ApiClient("http://localhost", self.folder / "token", None)
        self.seeds = [join(REQUEST, f"GET {path} HTTP/1.1\r\nHost: [::1]:80\r\n\r\n".encode()) for path in PAGES]
        for method, path, body in CHANGES:
            head = f"{method} {path} HTTP/1.1\r\nHost: [::1]\r\nAuthorization: Bearer token\r\n"
            self.seeds.append(join(REQUEST, f"{head}Content-Length: {len(body)}\r\n\r\n".encode(), body))
            self.seeds.append(join(BODY | METHODS.index(method) << 2, path.encode(), body))
        chunked = f"{head}Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n{{}}\r\n0\r\n\r\n"
        self.seeds += [join(REQUEST, chunked.encode())]
        self.seeds += [join(AUTHORIZATION, value) for value in (b"Bearer token", b"Basic token", b"Bearer tokens")]
        self.seeds += [join(BODY, path.with_zone("example.com").encode(), b"{}") for path in command_paths()]
        self.seeds += [
            join(RESPONSE, b"HTTP/1.1 200 OK\r\n\r\n" + msgspec.json.encode(status(retrying()))),
            join(RESPONSE, b'HTTP/1.1 200 OK\r\n\r\n[]\n{"error":"no"}\n'),
            join(RESPONSE, b'HTTP/1.1 409 Conflict\r\nContent-Length: 14\r\n\r\n{"error":"no"}'),
        ]

    def feed(self, mode, pieces):
        if mode & 3 == RESPONSE:
            self._read_response(pieces[0])
            return
        controls = FakeControls(status(retrying()))
        handlers = FakeHandlers(controls)
        handlers.by_command = dict.fromkeys(command_paths().values(), _refuse) | handlers.by_command
        routes = CommandRoutes(handlers, self.loop.nursery.start_soon)
        routes.token_digests = digests_of([TOKEN])
        if mode & 3 == AUTHORIZATION:
            is_right = pieces[0][:7].lower() == b"bearer " and pieces[0][7:].strip() == TOKEN
            assert (routes.refusal(CLIENT, pieces[0]) is None) == is_right
        elif mode & 3 == BODY:
            path = pieces[0].decode("ascii", "ignore")
            self.loop.run(_carry_out, routes, METHODS[(mode >> 2) % 3], path, b"".join(pieces[1:]))
        else:
            stream = Recording(pieces)
            self.loop.run(converse, Front(Http(), HttpRoutes(controls, Http()), routes), stream, CLIENT)
            assert not stream.sent or stream.sent.startswith(b"HTTP/1.1 ")

    def _read_response(self, response):
        def connect(connection):
            connection.sock = _Socket(response)

        with mock.patch.object(http.client.HTTPConnection, "connect", connect):
            with suppress(SecondarydError):
                self.client.call(commands.GetStatus(ORIGIN))
            with suppress(SecondarydError):
                list(self.client.stream(commands.Export(ORIGIN)))


def _refuse(_command):
    raise SecondarydError("no")


async def _carry_out(routes, method, path, body):
    response = await routes.respond(method, path, body, CLIENT)
    lines = [response.body] if isinstance(response.body, bytes) else [line async for line in response.body]
    for line in filter(None, lines):
        msgspec.json.decode(line)


class _Socket:
    """It has this response for any request."""

    def __init__(self, response):
        self._response = response

    def makefile(self, _mode):
        return io.BufferedReader(io.BytesIO(self._response))

    def sendall(self, *_):
        pass

    settimeout = close = sendall
