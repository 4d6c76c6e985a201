"""`secondaryd flush --to`: straight to a cache, with no daemon."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import click
import trio

from secondaryd.cli.locate import USUAL_CONFIGS
from secondaryd.config.caches import CONSOLE_KEY_SIZE, KEYED, WITH_SOCKET, CacheSettings, Protocol, caches_behind
from secondaryd.config.keys import DEFAULT_ALGORITHM, key_names_in, read_key_file
from secondaryd.config.load import load
from secondaryd.config.remotes import source_for
from secondaryd.config.schema import Config, Server
from secondaryd.errors import SecondarydError, reason
from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.drivers.choose import driver_for
from secondaryd.fanout.manual import flush_for, send_to_all
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.net.address import parse_endpoint
from secondaryd.wire.expire import OPCODE
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import Key


@dataclass
class Targets:
    """The options that say where to send. The configuration is needed only if one of them names something in it."""

    config_path: Path
    to: tuple[str, ...]
    protocol: Protocol | None
    key: str | None
    key_file: Path | None
    _has_address: bool = False

    def caches(self) -> list[CacheSettings]:
        caches = [self._cache(text) for text in dict.fromkeys(self.to)]
        if (self.protocol or self.key or self.key_file) and self.to and not self._has_address:
            raise SecondarydError("--protocol, --key and --key-file are for addresses; a cache's name brings its own")
        return caches

    def behind(self, cache: CacheSettings) -> tuple[str, ...]:
        return caches_behind(self._config.caches, cache.name) if cache.after else ()

    def include_dir(self, origin: bytes) -> Path | None:
        """That of the zone, if there is a configuration and it has the zone."""
        try:
            zone = self._config.zones.get(origin)
        except SecondarydError:
            self._warn_unloaded("$INCLUDE starts from the folder of the file")
            return None
        return zone.include_dir if zone else None

    def opcode(self) -> int:
        return self._server().expire_opcode

    def _server(self) -> Server:
        """A configuration that is missing or broken must not stand in the way in an emergency."""
        try:
            return self._config.server
        except SecondarydError:
            self._warn_unloaded(f"the opcode is {OPCODE}")
            return Server()

    def _warn_unloaded(self, outcome: str) -> None:
        if self.config_path.exists() or self.config_path != USUAL_CONFIGS[0]:
            click.echo(f"warning: {self.config_path} cannot be loaded, so {outcome}", err=True)

    @cached_property
    def _config(self) -> Config:
        return load(self.config_path)

    def _cache(self, text: str) -> CacheSettings:
        protocol = self.protocol or "expire"
        try:
            address = Path(text) if protocol in WITH_SOCKET and "/" in text else parse_endpoint(text, 0)
        except ValueError as error:
            if self.config_path.exists() and text in self._config.caches:
                return self._config.caches[text]
            raise SecondarydError(f"--to: {error}, and no cache has that name") from None
        key, self._has_address = self._key(), True
        if protocol == "command":
            raise SecondarydError("a command has no address; give --to the name of a cache in the configuration")
        if protocol in ("rndc", "dnsdist") and key is None:
            raise SecondarydError(f"{protocol} needs --key or --key-file")
        if protocol == "dnsdist" and key and len(key.secret) != CONSOLE_KEY_SIZE:
            raise SecondarydError(f"dnsdist's key has {CONSOLE_KEY_SIZE} bytes")
        if key and protocol not in KEYED:
            raise SecondarydError(f"the protocol {protocol} uses no key")
        source = None if isinstance(address, Path) else source_for(address, self._server().source)
        return CacheSettings(text, address, protocol, key, source=source).at_usual_port()

    def _key(self) -> Key | None:
        if self.key_file:
            return _key_from(self.key_file, self.key)
        if self.key and self.key not in self._config.keys:
            raise SecondarydError(f"{self.config_path} has no key {self.key!r}")
        return self._config.keys[self.key] if self.key else None


def _key_from(path: Path, name: str | None) -> Key:
    try:
        wire_name = name_from_text(name or _first_key_name(path)).lower()
        algorithm, secret = read_key_file(path, wire_name)
    except (OSError, ValueError) as error:
        raise SecondarydError(f"{path}: {reason(error)}") from None
    return Key(wire_name, algorithm or DEFAULT_ALGORITHM, secret)


def _first_key_name(path: Path) -> str:
    if names := key_names_in(path):
        return names[0]
    raise ValueError("it does not name its key; add --key NAME")


def send(request: FlushRequest, targets: Targets) -> list[Outcome]:
    flush, caches, opcode = flush_for(request), targets.caches(), targets.opcode()
    drivers = {cache.name: driver_for(cache, opcode) for cache in caches}
    batch, behind = FlushBatch(flush.name, [flush]), {cache.name: targets.behind(cache) for cache in caches}
    return trio.run(partial(send_to_all, drivers, batch, dry_run=request.dry_run, behind=behind))
