"""What the HTTP listener answers at each path. Nothing here changes the daemon."""

from functools import cache
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple
from urllib.parse import parse_qs, unquote

import msgspec
import trio

from secondaryd.control import health
from secondaryd.control.api import Controls
from secondaryd.control.web import metrics, page
from secondaryd.errors import SecondarydError
from secondaryd.status import Status
from secondaryd.wire.text import name_from_text

_JSON = "application/json"
_ASSETS = {"/page.css": "text/css; charset=utf-8", "/page.js": "text/javascript; charset=utf-8"}
_REUSE = 10


class Response(NamedTuple):
    body: bytes
    content_type: str = _JSON
    code: HTTPStatus = HTTPStatus.OK


def failure(code: HTTPStatus, why: str) -> Response:
    return Response(msgspec.json.encode({"error": why}), _JSON, code)


@cache
def _asset(path: str) -> Response:
    return Response((files("secondaryd.control.web") / "assets" / path[1:]).read_bytes(), _ASSETS[path])


class HttpRoutes:
    def __init__(self, controls: Controls, *, zone_queries: bool = False) -> None:
        self._controls, self._zone_queries = controls, zone_queries
        self._one_at_a_time = trio.Lock()
        self._latest: Status | None = None
        self._reuse_until = 0.0

    async def get(self, target: str) -> Response:
        path, _, query = target.partition("?")
        parameters = {name: values[0] for name, values in parse_qs(query).items()}
        if path in _ASSETS:
            return _asset(path)
        if path.startswith("/api/zones/"):
            return await self._one_zone(unquote(path.removeprefix("/api/zones/")), alone=True)
        if path == "/api/status" and "zone" in parameters:
            return await self._one_zone(parameters["zone"], alone=False)
        if path == "/healthz":
            fault = self._controls.store_fault()
            return failure(HTTPStatus.SERVICE_UNAVAILABLE, fault) if fault else Response(b'{"alive":true}')
        if path == "/readyz":
            ready = self._controls.ready()
            return Response(b'{"ready":true}') if ready else failure(HTTPStatus.SERVICE_UNAVAILABLE, "not ready")
        if path not in ("/", "/metrics", "/api/status", "/api/zones"):
            return failure(HTTPStatus.NOT_FOUND, "no such path; try /, /api/status, /metrics, /healthz or /readyz")
        async with self._one_at_a_time:  # In a thread, since 100,000 zones take seconds to write out.
            return await trio.to_thread.run_sync(
                _report, path, await self._status(), parameters.get("q", ""), self._zone_queries
            )

    async def _status(self) -> Status:
        """A report is reused for ten times as long as it took to make, so readers cannot keep the daemon busy."""
        started = trio.current_time()
        if self._latest is None or started >= self._reuse_until:
            self._latest = await self._controls.status(None)
            self._reuse_until = started + (trio.current_time() - started) * _REUSE
        return self._latest

    async def _one_zone(self, name: str, *, alone: bool) -> Response:
        try:
            zone = name_from_text(name).lower()
        except ValueError as error:
            return failure(HTTPStatus.BAD_REQUEST, f"not a zone's name: {error}")
        try:
            status = await self._controls.status(zone)
        except SecondarydError as error:
            return failure(HTTPStatus.NOT_FOUND, str(error))
        return Response(msgspec.json.encode(status.zones[0] if alone else status))


def _report(path: str, status: Status, search: str, zone_queries: bool) -> Response:
    if path == "/":
        return Response(page.render(status, search), "text/html; charset=utf-8")
    if path == "/metrics":
        return Response(metrics.render(status, zone_queries=zone_queries), metrics.CONTENT_TYPE)
    zones = health.problems_first(status.zones)
    return Response(
        msgspec.json.encode(zones if path == "/api/zones" else msgspec.structs.replace(status, zones=zones))
    )
