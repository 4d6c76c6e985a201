"""The HTTP routes that carry out commands. All need a token."""

import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import unquote

import msgspec
import trio
from msgspec.structs import asdict

from secondaryd import log
from secondaryd.control import commands, tokens
from secondaryd.control.encoding import with_encoded_zones
from secondaryd.control.handling import Handlers
from secondaryd.control.paths import ZONES, CommandPath, command_paths
from secondaryd.control.protocol import DaemonRequest, StreamCommand
from secondaryd.control.web.openapi import body_type
from secondaryd.control.web.responses import JSON_LINES, Response, failure
from secondaryd.errors import BadField, InternalError, NoSuchZone, SecondarydError, Whose, naming
from secondaryd.net.hosts import pack_ip, source_of
from secondaryd.net.ratelimit import Buckets
from secondaryd.status import Status, ZoneRemoved
from secondaryd.wire.text import name_from_text, name_to_text

METHODS = "POST", "PUT", "DELETE"
MAX_BODY = 64 << 10
MAX_BULK_BODY = 16 << 20
REQUESTS_PER_SECOND = 1000
GUESSES_PER_SECOND = 10
BURST_SECONDS = 10
MAX_RUNNING = 64
_BULK_PATH = "/api/add-zones"
_NAMED_FIELD = re.compile(r"field `([^`]*)`")
_PLACE = re.compile(r" - at `\$\.?([^`]*)`$")

T = TypeVar("T")
Spawn = Callable[[Callable[[], Awaitable[None]]], None]


class CommandRoutes:
    """It outlives the listener, which a reload may replace. So commands run in tasks that `spawn` starts."""

    def __init__(self, handlers: Handlers, spawn: Spawn) -> None:
        self.token_digests: tuple[bytes, ...] = ()
        self._handlers = handlers
        self._spawn = spawn
        self._requests = Buckets(REQUESTS_PER_SECOND, REQUESTS_PER_SECOND * BURST_SECONDS)
        self._guesses = Buckets(GUESSES_PER_SECOND, GUESSES_PER_SECOND * BURST_SECONDS)
        self._complaints = Buckets(1, 10)
        self._running = 0

    def refusal(self, client: str, authorization: bytes) -> Response | None:
        """Ask this before the body is read. Each request counts as a guess until its token has passed."""
        source = source_of(pack_ip(client))
        now = trio.current_time()
        if not self._guesses.spend(source, now):
            return _too_many("too many wrong tokens from this address")
        scheme, _, token = authorization.partition(b" ")
        if not (tokens.is_among(token.strip(), self.token_digests) and scheme.lower() == b"bearer"):
            if self._complaints.spend(None, now):
                log.warning("API request refused", client=client, reason="wrong token" if token else "no token")
            refused = failure(HTTPStatus.UNAUTHORIZED, "give a token of http.token_file, as Authorization: Bearer")
            return refused._replace(headers=(("WWW-Authenticate", "Bearer"),))
        self._guesses.spend(source, now, -1)
        if not self._requests.spend(source, now):
            return _too_many(f"over {REQUESTS_PER_SECOND} requests a second from this address")
        return _too_many(f"{MAX_RUNNING} commands are running") if self._running >= MAX_RUNNING else None

    async def respond(self, method: str, target: str, body: bytes, client: str) -> Response:
        path, _, query = target.partition("?")
        try:
            if query:
                raise BadField(query.partition("=")[0][:64], "arguments go into the body, as JSON")
            if (command := _command_for(method, path, body)) is None:
                return failure(HTTPStatus.NOT_FOUND, f"there is no {method} here; /api/openapi.json has all routes")
            if isinstance(command, StreamCommand):
                return await _streamed(self._handlers.carry_out(command))
            return await _encoded(method, await self._carry_out(command, f"{method} {path}", client))
        except SecondarydError as error:
            return failure(_code_for(error), _as_text(error), error.field if isinstance(error, BadField) else None)

    async def _carry_out(self, command: DaemonRequest, request: str, client: str) -> object:
        """A client that leaves cancels nothing."""
        done = trio.Event()
        outcome: list[object] = []

        async def run() -> None:
            try:
                outcome.append(await self._handlers.carry_out(command))
            except SecondarydError as error:
                outcome.append(error)
            except Exception:
                log.bug("API request", request=request)
                outcome.append(InternalError())
            self._running -= 1
            if not command.only_reads:
                failed = outcome[0] if isinstance(outcome[0], SecondarydError) else None
                log.info("API request", request=request, client=client, error=failed)
            done.set()

        self._running += 1
        self._spawn(run)
        await done.wait()
        if isinstance(outcome[0], SecondarydError):
            raise outcome[0]
        return outcome[0]


def most_body(target: str) -> int:
    return MAX_BULK_BODY if target == _BULK_PATH else MAX_BODY


def _too_many(why: str) -> Response:
    return failure(HTTPStatus.TOO_MANY_REQUESTS, why)._replace(headers=(("Retry-After", "1"),))


def _as_text(error: SecondarydError) -> str:
    return str(error).encode(errors="replace").decode()


def _code_for(error: SecondarydError) -> HTTPStatus:
    if isinstance(error, BadField):
        return HTTPStatus.BAD_REQUEST
    if isinstance(error, NoSuchZone):
        return HTTPStatus.NOT_FOUND
    if isinstance(error, InternalError):
        return HTTPStatus.INTERNAL_SERVER_ERROR
    return HTTPStatus.SERVICE_UNAVAILABLE if error.whose is Whose.STORE else HTTPStatus.CONFLICT


def _command_for(method: str, path: str, body: bytes) -> DaemonRequest | None:
    """Raises BadField."""
    zone = None
    name = path.removeprefix("/api/")
    if path.startswith(ZONES):
        text, _, name = path.removeprefix(ZONES).partition("/")
        with naming("zone"):
            zone = name_from_text(unquote(text, errors="strict")).lower()
        if method == "PUT" and not name:
            return commands.AddZones({name_to_text(zone): _decoded(body, commands.ZoneTerms)}, replace=True)
        if method == "DELETE" and not name:
            return commands.RemoveZone(zone)
    kind = command_paths().get(CommandPath(name, zone is not None))
    if kind is None or method != "POST":
        return None
    values = asdict(_decoded(body, body_type(kind)))
    return kind(**values) if zone is None else kind(**values | {"zone": zone})


def _decoded(body: bytes, kind: type[T]) -> T:
    """msgspec's messages name a value's type and place, and never quote a text."""
    try:
        return msgspec.json.decode(body.strip() or b"{}", type=kind)
    except msgspec.ValidationError as error:
        steps = [found[1] for pattern in (_PLACE, _NAMED_FIELD) if (found := pattern.search(str(error)))]
        raise BadField(".".join(filter(None, steps))[:200] or "body", str(error)[:400]) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise BadField("body", "the body is not JSON") from None


async def _encoded(method: str, result: Any) -> Response:
    encode = msgspec.json.encode
    if method == "PUT" and result.added:
        return Response(encode(result), code=HTTPStatus.CREATED)
    if method == "DELETE":
        result = ZoneRemoved(name_to_text(result) if result else None)
    elif isinstance(result, Status):
        result = await with_encoded_zones(result, encode)
    return Response(encode(result))


async def _streamed(results: AsyncGenerator[object, None]) -> Response:
    """One result on each line. The first is awaited here, so that a refusal still gets its status code."""
    first = await anext(results, None)

    async def lines() -> AsyncGenerator[bytes, None]:
        async with aclosing(results):
            try:
                yield b"" if first is None else msgspec.json.encode(first) + b"\n"
                async for result in results:
                    yield msgspec.json.encode(result) + b"\n"
            except SecondarydError as error:
                yield msgspec.json.encode({"error": _as_text(error)}) + b"\n"

    return Response(lines(), JSON_LINES)
