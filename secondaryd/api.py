"""The public Python API: embed the resolver's cache, and send EXPIRE messages. All else in the package may change."""

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import trio

from secondaryd.config.problems import dotted
from secondaryd.config.schema import Config
from secondaryd.config.setting import Location, ParseState
from secondaryd.config.tables import TableOf
from secondaryd.content.masterfile.write import data_text
from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.drivers.choose import driver_for
from secondaryd.fanout.manual import flush_for, send_to_all
from secondaryd.fanout.plan.flush import Flush
from secondaryd.fanout.request import FlushRequest, Outcome, width_of
from secondaryd.resolver.config import settings_for
from secondaryd.resolver.engine.engine import Engine
from secondaryd.wire.constants import ANY
from secondaryd.wire.ede import ExtendedError
from secondaryd.wire.expire import OPCODE
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.text import name_from_text, name_to_text, rcode_to_text, type_from_text, type_to_text

__all__ = ["Answer", "Cache", "Key", "Outcome", "Record", "SecondarydError", "open_cache", "send_expire"]

_FOR_THE_DAEMON = ("listen", "tls_", "allow", "max_questions", "expire_", "sharing", "rotate_")


class Record(NamedTuple):
    """In zone-file text."""

    name: str
    ttl: int
    type: str
    data: str


class Answer(NamedTuple):
    """`records` has the aliases, then what was asked for. `secure`: all of it validated. `error` explains a failure."""

    rcode: str
    records: tuple[Record, ...]
    secure: bool
    error: str | None


@dataclass(frozen=True)
class Key:
    """A TSIG key. `secret` is in base64."""

    name: str
    secret: str = field(repr=False)
    algorithm: str = "hmac-sha256"


class Cache:
    """A caching, validating resolver without listeners. `open_cache` makes one."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    async def resolve(self, name: str, type: str = "A") -> Answer:
        """A failure of other servers is an Answer too. Raises SecondarydError for a bad name or type."""
        try:
            wire, rtype = name_from_text(name), type_from_text(type)
        except ValueError as error:
            raise SecondarydError(f"cannot resolve {name!r} {type}: {error}") from None
        if is_meta(rtype) and rtype != ANY:
            raise SecondarydError(f"{type} is not a type of record")
        await trio.lowlevel.checkpoint()
        result = await self._engine.resolve(wire, rtype)
        records = [
            Record(name_to_text(one.owner), one.ttl, type_to_text(one.rtype), data_text(one))
            for one in result.sections(rtype, False)[0]
        ]
        explanation = ExtendedError(*result.error).explanation if result.error else None
        return Answer(rcode_to_text(result.rcode), tuple(records), result.secure, explanation)

    def expire(self, name: str, type: str | None = None, *, subtree: bool = False) -> None:
        """As if an EXPIRE message had come. Without `type`, every type at the name goes."""
        flush = _flush(name, type, subtree)
        self._engine.cache.expire(flush.name, flush.rtype, flush.scope)


@asynccontextmanager
async def open_cache(**settings: object) -> AsyncIterator[Cache]:
    """`settings` are those of the [resolver] table that concern resolving. Raises SecondarydError."""
    if unused := [name for name in settings if name.startswith(_FOR_THE_DAEMON)]:
        raise SecondarydError(f'"{unused[0]}" is for the daemon: an embedded cache has no listeners')
    if settings.get("managed_trust_anchors"):
        raise SecondarydError('"managed_trust_anchors" is for the daemon: an embedded cache has no state folder')
    if settings.get("local_zones"):
        raise SecondarydError('"local_zones" is for the daemon: an embedded cache has no zones')
    config = _config(resolver={"listen": [], **settings})
    assert config.resolver
    engine, failure = Engine(settings_for(config.resolver, config.server.udp_payload)), None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(engine.run)
        try:
            yield Cache(engine)
        except Exception as error:  # It is the caller's own, and must not come back inside an ExceptionGroup.
            failure = error
        nursery.cancel_scope.cancel()
    if failure:
        raise failure


async def send_expire(
    address: str,
    name: str,
    type: str | None = None,
    *,
    subtree: bool = False,
    key: Key | None = None,
    opcode: int = OPCODE,
    **settings: object,
) -> Outcome:
    """Tell one cache to forget a name. `settings` are those of a [caches.NAME] table.

    What the cache does is in the Outcome. SecondarydError is raised only for bad arguments.
    """
    keys = {key.name: {"secret": key.secret, "algorithm": key.algorithm}} if key else {}
    cache = {"address": address, **settings, **({"key": key.name} if key else {})}
    config = _config(server={"expire_opcode": opcode}, keys=keys, caches={"cache": cache})
    flush, driver = _flush(name, type, subtree), driver_for(config.caches["cache"], opcode)
    (outcome,) = await send_to_all({address: driver}, FlushBatch(flush.name, [flush]), dry_run=False)
    return outcome


def _flush(name: str, type: str | None, subtree: bool) -> Flush:
    return flush_for(FlushRequest(name, type, width_of(type, subtree)))


def _config(**tables: object) -> Config:
    """Checked as a configuration file in the working directory would be."""
    state = ParseState(Path.cwd())
    config: Config = Location(state).read(TableOf(Config), _as_toml(tables))
    if state.problems:
        raise SecondarydError("\n".join(f"{dotted(about)}: {cause}" for _, about, cause in state.problems))
    return config


def _as_toml(value: object) -> object:
    if isinstance(value, Mapping):
        return {name: _as_toml(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
