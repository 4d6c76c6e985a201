"""What a route gives back."""

from collections.abc import AsyncGenerator
from http import HTTPStatus
from typing import NamedTuple

import msgspec

JSON = "application/json"
JSON_LINES = "application/x-ndjson"


class Response(NamedTuple):
    """A body that is a generator is sent piece by piece."""

    body: bytes | bytearray | AsyncGenerator[bytes, None]
    content_type: str = JSON
    code: HTTPStatus = HTTPStatus.OK
    headers: tuple[tuple[str, str], ...] = ()


def failure(code: HTTPStatus, why: str, field: str | None = None) -> Response:
    return Response(msgspec.json.encode({"error": why, "field": field} if field else {"error": why}), JSON, code)
