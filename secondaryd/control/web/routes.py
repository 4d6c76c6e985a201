"""What the HTTP listener answers at each path. Nothing here changes the daemon."""

from collections.abc import Awaitable, Callable, Hashable, Mapping
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from typing import Generic, TypeVar
from urllib.parse import parse_qs, unquote

import msgspec
import trio
from msgspec.structs import replace

from secondaryd.config.http import Http
from secondaryd.control.api import Controls
from secondaryd.control.encoding import encoded_zones, with_encoded_zones
from secondaryd.control.web import front_page, layout, metrics, zone_page, zone_table
from secondaryd.control.web.history import HistoryView
from secondaryd.control.web.openapi import description
from secondaryd.control.web.privacy import Privacy
from secondaryd.control.web.responses import Response, failure
from secondaryd.errors import SecondarydError
from secondaryd.report import health
from secondaryd.report.overview import TROUBLE, ZoneQuery
from secondaryd.runtime.pace import Pace, sorted_in_slices
from secondaryd.status import ReadyStatus
from secondaryd.wire.text import name_from_text

_URGENT = ZoneQuery(state=TROUBLE, most=1000)
_HTML = "text/html; charset=utf-8"
_ASSETS = {"/page.css": "text/css; charset=utf-8", "/page.js": "text/javascript; charset=utf-8"}
_REUSE, _MAX_REUSED = 10, 16

Key = TypeVar("Key", bound=Hashable)
Report = TypeVar("Report")


def _failed_page(code: HTTPStatus, error: Exception) -> Response:
    return Response(layout.error_page(code.phrase, str(error)), _HTML, code)


@cache
def _asset(path: str) -> Response:
    return Response((files("secondaryd.control.web") / "assets" / path[1:]).read_bytes(), _ASSETS[path])


class _Reused(Generic[Key, Report]):
    """Reports are made one at a time, and reused for ten times as long as they took, to spare the daemon."""

    def __init__(self, make: Callable[[Key], Awaitable[Report]]) -> None:
        self._make, self._making = make, trio.Lock()
        self._kept: dict[Key, tuple[float, Report]] = {}

    async def get(self, key: Key) -> Report:
        async with self._making:
            started = trio.current_time()
            self._kept = {one: kept for one, kept in list(self._kept.items())[1 - _MAX_REUSED :] if kept[0] > started}
            if key not in self._kept:
                report = await self._make(key)
                self._kept[key] = started + (trio.current_time() - started) * _REUSE, report
            return self._kept[key][1]


class HttpRoutes:
    def __init__(self, controls: Controls, config: Http) -> None:
        self._controls, self._config = controls, config
        self._statuses, self._overviews = _Reused(controls.status), _Reused(controls.overview)
        self._privacy = Privacy(self._shows_records)
        self._figures = _Reused(controls.figures)
        self._readiness: _Reused[None, ReadyStatus] = _Reused(lambda _: controls.readiness())
        self._writing_all_zones = trio.Lock()  # Each such response can take hundreds of megabytes.

    async def get(self, target: str) -> Response:
        path, _, query = target.partition("?")
        parameters = {name: values[0] for name, values in parse_qs(query).items()}
        match path:
            case "/":
                return await self._front_page(parameters)
            case "/zone":
                return await self._zone_page(parameters)
            case "/metrics":
                return await self._metrics()
            case "/api/status" if "zone" in parameters:
                return await self._one_zone(parameters["zone"], alone=False)
            case "/api/status" | "/api/zones":
                return await self._all_zones(alone=path == "/api/zones")
            case "/healthz":
                fault = self._controls.store_fault()
                return failure(HTTPStatus.SERVICE_UNAVAILABLE, fault) if fault else Response(b'{"alive":true}')
            case "/readyz":
                why = (await self._readiness.get(None)).reason
                return failure(HTTPStatus.SERVICE_UNAVAILABLE, why) if why else Response(b'{"ready":true}')
            case "/api/openapi.json":
                return Response(description())
        if path in _ASSETS:
            return _asset(path)
        if path.startswith("/api/zones/"):
            return await self._one_zone(unquote(path.removeprefix("/api/zones/")), alone=True)
        return failure(HTTPStatus.NOT_FOUND, "no such path; try /, /api/status, /metrics, /healthz or /readyz")

    def _shows_records(self, zone: bytes) -> bool:
        return self._config.show_private_records or self._controls.is_public(zone)

    async def _front_page(self, parameters: Mapping[str, str]) -> Response:
        try:
            query = zone_table.query_from(parameters)
        except ValueError as error:
            return _failed_page(HTTPStatus.BAD_REQUEST, error)
        overview = await self._overviews.get(query)
        overview = overview._replace(status=await self._privacy.status(overview.status))
        return Response(front_page.render(overview, query, self._controls.last_hour()), _HTML)

    async def _zone_page(self, parameters: Mapping[str, str]) -> Response:
        controls = self._controls
        try:
            zone, page = name_from_text(parameters.get("name", "")).lower(), layout.page_number(parameters)
        except ValueError as error:
            return _failed_page(HTTPStatus.BAD_REQUEST, error)
        try:
            status = await self._privacy.status(await controls.status(zone))
            versions = [] if status.zones[0].serial is None else controls.history(zone)
            history = HistoryView(controls, zone, versions, shows_records=self._shows_records(zone))
            if "change" in parameters:
                change = await history.change(parameters["change"])
                return Response(await trio.to_thread.run_sync(zone_page.render_change, status, change), _HTML)
            events = self._privacy.events(controls.events_of(zone))
            return Response(zone_page.render(status, await history.listing(page), events), _HTML)
        except SecondarydError as error:
            return _failed_page(HTTPStatus.NOT_FOUND, error)

    async def _metrics(self) -> Response:
        zone_queries = self._config.zone_query_metrics
        if self._config.zone_metrics == "trouble":
            status, census, _ = await self._overviews.get(_URGENT)
            return Response(metrics.render(status, census, zone_queries=zone_queries), metrics.CONTENT_TYPE)
        async with self._writing_all_zones:
            body = bytearray()  # Joining the pieces at the end would hold up the loop.
            pace = Pace()
            for piece in metrics.pieces(await self._figures.get(zone_queries), zone_queries=zone_queries):
                body += piece
                await pace.rest()
            return Response(body, metrics.CONTENT_TYPE)

    async def _all_zones(self, *, alone: bool) -> Response:
        encode = msgspec.json.encode
        async with self._writing_all_zones:
            status = await self._privacy.status(await self._statuses.get(None))
            zones = await sorted_in_slices(status.zones, health.urgency)
            if alone:
                return Response(encode(await encoded_zones(zones, encode)))
            return Response(encode(await with_encoded_zones(replace(status, zones=zones), encode)))

    async def _one_zone(self, name: str, *, alone: bool) -> Response:
        try:
            zone = name_from_text(name).lower()
        except ValueError as error:
            return failure(HTTPStatus.BAD_REQUEST, f"not a zone's name: {error}")
        try:
            status = await self._privacy.status(await self._controls.status(zone))
        except SecondarydError as error:
            return failure(HTTPStatus.NOT_FOUND, str(error))
        return Response(msgspec.json.encode(status.zones[0] if alone else status))
