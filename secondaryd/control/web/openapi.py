"""The OpenAPI description of the HTTP routes that give or take JSON."""

import inspect
from functools import cache
from typing import Any

import msgspec
from msgspec import Struct, defstruct
from msgspec.structs import fields

from secondaryd import __version__
from secondaryd.control.commands import ZoneTerms
from secondaryd.control.paths import ZONES, command_paths
from secondaryd.control.protocol import DaemonRequest, StreamCommand
from secondaryd.control.web.responses import JSON, JSON_LINES
from secondaryd.status import Added, Status, ZoneRemoved, ZoneStatus

_ZONE = "{zone}"
_ZONE_PARAMETER = {"name": "zone", "in": "path", "required": True, "schema": {"type": "string"}}


class ApiFailure(Struct):
    """`field` is there if one part of the request is at fault."""

    error: str
    field: str | None = None


class _Operations:
    """Their schemas are made together at the end, so that they share their components."""

    def __init__(self) -> None:
        self.paths: dict[str, dict[str, Any]] = {}
        self._types: list[Any] = []
        self._holders: list[dict[str, Any]] = []

    def add(self, method: str, path: str, text: str, result: Any, body: Any = None, media: str = JSON) -> None:
        responses = {
            "200": {"description": "It is done.", "content": self._content(result, media)},
            "default": {"description": "It has failed.", "content": self._content(ApiFailure)},
        }
        operation: dict[str, Any] = {"description": text, "responses": responses}
        if method == "put":
            responses["201"] = {"description": "The zone is new.", "content": self._content(result)}
        if method != "get":
            operation["security"] = [{"token": []}]
        if _ZONE in path:
            operation["parameters"] = [_ZONE_PARAMETER]
        if body:
            operation["requestBody"] = {"content": self._content(body)}
        self.paths.setdefault(path, {})[method] = operation

    def _content(self, kind: Any, media: str = JSON) -> dict[str, Any]:
        self._types.append(kind)
        self._holders.append({})
        return {media: self._holders[-1]}

    def fill_in_schemas(self) -> dict[str, Any]:
        schemas, components = msgspec.json.schema_components(self._types, ref_template="#/components/schemas/{name}")
        for holder, schema in zip(self._holders, schemas, strict=True):
            holder["schema"] = schema
        return components


@cache
def body_type(kind: type[DaemonRequest]) -> type[Struct]:
    """The command's fields but for the zone, which is in the path."""
    own: list[Any] = [(one.name, one.type, one.default) for one in fields(kind) if one.name != "zone"]
    return defstruct(f"{kind.__name__}Body", own, kw_only=True, forbid_unknown_fields=True)


@cache
def description() -> bytes:
    operations = _Operations()
    operations.add("get", "/api/status", "The daemon and all its zones.", Status)
    operations.add("get", "/api/zones", "All zones, those in trouble first.", list[ZoneStatus])
    operations.add("get", ZONES + _ZONE, "One zone.", ZoneStatus)
    operations.add("put", ZONES + _ZONE, "Add the zone, or replace its settings.", Added, ZoneTerms)
    operations.add("delete", ZONES + _ZONE, "Remove a zone that was added.", ZoneRemoved)
    operations.add("get", "/healthz", "Whether the daemon is alive.", dict[str, bool])
    operations.add("get", "/readyz", "Whether it should be given traffic.", dict[str, bool])
    operations.add("get", "/api/openapi.json", "This description.", dict[str, Any])
    for path, kind in command_paths().items():
        media = JSON_LINES if issubclass(kind, StreamCommand) else JSON
        text = inspect.cleandoc(kind.__doc__ or "")
        operations.add("post", path.with_zone(_ZONE), text, kind.result_type(), body_type(kind), media)
    components = {
        "schemas": operations.fill_in_schemas(),
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
    }
    info = {"title": "secondaryd", "version": __version__}
    return msgspec.json.encode({"openapi": "3.1.0", "info": info, "paths": operations.paths, "components": components})
