"""The daemon's HTTP listener, with its tokens and its certificate. A reload changes those under open connections."""

import socket
from typing import TYPE_CHECKING

from secondaryd.config.http import Http
from secondaryd.control.api import Controls
from secondaryd.control.handling import Handlers
from secondaryd.control.web import http
from secondaryd.control.web.changing import CommandRoutes, Spawn
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.daemon.startup import Files

if TYPE_CHECKING:
    from secondaryd.net.tls_context import Identity
    from secondaryd.net.tls_server import ServerContext


class HttpFront:
    def __init__(self, controls: Controls, handlers: Handlers, spawn: Spawn) -> None:
        self._controls = controls
        self._commands = CommandRoutes(handlers, spawn)
        self._identity: Identity | None = None
        self._context: ServerContext | None = None

    def use(self, files: Files) -> None:
        self._commands.token_digests = files.token_digests
        if files.http_identity != self._identity:
            from secondaryd.net.tls_context import server_context

            identity = self._identity = files.http_identity
            self._context = server_context(*identity, alpn=("http/1.1",)) if identity else None

    async def serve(self, sockets: tuple[socket.socket, ...], config: Http) -> None:
        routes = HttpRoutes(self._controls, config)
        await http.serve(sockets, http.Front(config, routes, self._commands, lambda: self._context))
