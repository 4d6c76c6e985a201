"""The [caches.NAME] tables."""

import glob
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from secondaryd.config.environment import is_reference
from secondaryd.config.links import KeyName
from secondaryd.config.problems import quoted, suggestion
from secondaryd.config.remotes import choose_source, with_port
from secondaryd.config.setting import FAILED, AlreadyReported, GivenNames, Kind, Location, Section, section, setting
from secondaryd.config.values import (
    DAY,
    MINUTE,
    Address,
    AnyPath,
    Choice,
    Duration,
    File,
    Host,
    Integer,
    ListOf,
    Name,
    Text,
    text_of,
)
from secondaryd.net.address import Endpoint
from secondaryd.wire.tsig import Key

Protocol = Literal["expire", "unbound", "pdns-recursor", "rndc", "knot-resolver", "dnsdist", "command"]
PROTOCOLS = get_args(Protocol)
KEYED = "expire", "rndc", "dnsdist"
WITH_SOCKET = "unbound", "knot-resolver"
CONSOLE_KEY_SIZE = 32
MAX_NAME = 200  # It is part of a key in the store, beside a domain name.
_PORTS = {"unbound": 8953, "rndc": 953, "dnsdist": 5199, "knot-resolver": 4453, "tls": 853, "https": 443}
_TLS = "tls_name", "tls_ca", "tls_cert", "tls_key"
_ONLY_FOR = {
    "key": KEYED,
    "transport": ("expire",),
    "view": ("rndc",),
    "pool": ("dnsdist",),
    "command": ("command",),
    "repeat_after": PROTOCOLS[1:],
}


def sockets_at(path: Path) -> list[Path]:
    """The files that a `*` in the last part of a path matches, or else the path itself."""
    found = sorted(glob.glob(path.name, root_dir=path.parent)) if "*" in path.name else []
    return [path.parent / name for name in found or [path.name]]


class _AddressOrSocket(Kind):
    label = "address or path"

    def read(self, value: object, location: Location) -> Endpoint | Path:
        text = text_of(value, "an address")
        if "/" in text or text.endswith((".ctl", ".sock", ".socket")):
            return AnyPath().read(text, location)
        try:
            return Address(0).read(text, location)
        except ValueError as error:
            if not text[:1].isalpha() or ":" in text:
                raise
            raise ValueError(f'{error}; for the path of a socket, write "./{text}"') from None


class _Word(Kind):
    label = "text"

    def read(self, value: object, location: Location) -> object:
        return value


class _CommandLine(Kind):
    label = "list: program and arguments"

    def read(self, value: object, location: Location) -> tuple[str, ...]:
        if isinstance(value, list):
            value = [location.read(_Word(), word) if is_reference(word) else word for word in value]
            if any(word is FAILED for word in value):
                raise AlreadyReported
        if not isinstance(value, list) or not value or not all(isinstance(word, str) for word in value):
            raise ValueError('expected a list such as ["/usr/local/bin/flush", "--all"]; no shell is used')
        if not value[0] or any("\0" in word for word in value):
            raise ValueError("the program's name is empty, or a word has a NUL character")
        return str(AnyPath().read(value[0], location)) if "/" in value[0] else value[0], *value[1:]


def _is_good(location: Location, name: str) -> bool:
    """A bad value leaves the default in its place, against which other settings must not be judged."""
    return not any(about == (*location.key_path, name) for _, about, _ in location.state.problems)


@section
class CacheSettings(Section):
    """Each table declares a resolver or another cache to flush when a zone changes. See [Caches](caches.md)."""

    name: str
    address: Endpoint | Path | None = setting(
        _AddressOrSocket(),
        "Where to send flushes. The default port is the usual one for the protocol. For Unbound and Knot Resolver, "
        "this may be the path of a control socket. For Knot Resolver, a `*` in its name matches several instances.",
        None,
        shown="required, except for a command",
    )
    protocol: Protocol = setting(Choice(*PROTOCOLS), "The protocol with which the cache is flushed.", "expire")
    key: Key | None = setting(
        KeyName(), "The key that signs EXPIRE messages or rndc commands, or that opens dnsdist's console.", None
    )
    transport: Literal["udp", "tcp", "tls", "https"] = setting(
        Choice("udp", "tcp", "tls", "https"), "How EXPIRE messages are sent. UDP falls back to TCP.", "udp"
    )
    source: str | None = setting(
        Host(), "The local address from which to contact this cache.", None, shown="`server.source`"
    )
    tls_name: str | None = setting(
        Text(), "The name that the cache's certificate must have.", None, shown='its address; for Unbound "unbound"'
    )
    tls_ca: Path | None = setting(
        File(),
        "The certificate authorities that the cache's certificate must verify against, in PEM.",
        None,
        shown="the system's",
    )
    tls_cert: Path | None = setting(
        File(), "The client certificate to show to this cache, in PEM. For Unbound, setting it turns TLS on.", None
    )
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    view: str | None = setting(
        Text(), "The BIND view to flush. It applies only to the protocol `rndc`.", None, shown="all"
    )
    timeout: float = setting(
        Duration(0.05, MINUTE), "How long to wait for the cache's reply, or for the command to end.", 2.0
    )
    repeat_after: float = setting(
        Duration(0, 10 * MINUTE),
        "A change is flushed a second time after this delay, in case a fetch that was under way put the old answer "
        "back. 0 turns that off. The protocol `expire` does not need it.",
        1.0,
    )
    max_backlog: int = setting(
        Integer(1, 20_000),
        "If more flushes than this are waiting for one zone, they are replaced by one flush of the whole zone.",
        2000,
    )
    pool: str | None = setting(
        Text(), "The dnsdist pool whose packet cache is flushed.", None, shown="the default pool"
    )
    command: tuple[str, ...] | None = setting(
        _CommandLine(),
        "The program to run for the protocol `command`. It reads the flushes from its standard input.",
        None,
    )
    after: tuple[str, ...] = setting(
        ListOf(Text(64)), "The caches from which this cache fetches its answers. They are flushed before it.", ()
    )
    query_address: Endpoint | None = setting(
        Address(),
        "The address at which `secondaryd trace` can query this cache.",
        None,
        shown="`address`, if the cache answers queries there",
    )
    zone_rate: int = setting(
        Integer(1, 10_000),
        "How many zones a second may be flushed whole because they were added, removed or served again.",
        100,
    )
    merge_under: tuple[bytes, ...] = setting(
        ListOf(Name()),
        "When [many such zones](flushes.md#many-zones-at-once) are waiting below one of these names, that name's "
        "whole subtree is flushed in their place.",
        (),
    )
    merge_after: float = setting(
        Duration(0, DAY),
        "If Unbound, BIND or dnsdist would take longer than this to flush such zones one by one, a name above them is "
        "flushed in their place, even one that `merge_under` does not list. With 0, that is never done.",
        0.0,
    )

    def validate(self, location: Location, given: GivenNames) -> "CacheSettings":
        if len(self.name.encode()) > MAX_NAME:
            location.report(f"a cache's name has at most {MAX_NAME} bytes")
        for what, name in ("view", self.view), ("pool", self.pool):
            if name and ('"' in name or "\\" in name):
                location.report(f"a {what}'s name cannot hold a quote or a backslash", what)
        if _is_good(location, "protocol"):
            self._check_protocol(location, given)
        if not isinstance(self.address, Endpoint):
            return self
        return replace(self, source=choose_source(self.source, self.address, location)).at_usual_port()

    def at_usual_port(self) -> "CacheSettings":
        """With its protocol's port, if the address has port 0."""
        if not isinstance(self.address, Endpoint):
            return self
        return replace(
            self, address=with_port(self.address, _PORTS.get(self.protocol) or _PORTS.get(self.transport, 53))
        )

    def shown_address(self) -> str:
        """Its address, or the program without its arguments, which may be secret."""
        return self.command[0] if self.command else str(self.address)

    def _check_protocol(self, location: Location, given: GivenNames) -> None:
        for name, protocols in _ONLY_FOR.items():
            if self.protocol not in protocols:
                location.only_with(given, "protocol = " + " or ".join(f'"{each}"' for each in protocols), name)
        if self.protocol in ("rndc", "dnsdist") and "key" not in given:
            location.report(f'{self.protocol} needs a "key"')
        if self.protocol == "dnsdist" and self.key and len(self.key.secret) != CONSOLE_KEY_SIZE:
            location.report(f"dnsdist's key has {CONSOLE_KEY_SIZE} bytes; use the secret that its setKey() has", "key")
        if (needed := "command" if self.protocol == "command" else "address") not in given:
            location.report(f'"{needed}" is missing')
        if self.protocol == "command":
            location.only_with(given, "another protocol", "address", "source", *_TLS)
        else:
            self._check_channel(location, given)

    def _check_channel(self, location: Location, given: GivenNames) -> None:
        if isinstance(self.address, Path):
            if self.protocol not in WITH_SOCKET:
                location.report("only Unbound and Knot Resolver can use a socket; give an IP address", "address")
            location.only_with(given, "an IP address", "source", *_TLS)
            return
        location.together(given, "tls_cert", "tls_key")
        if self.protocol == "unbound":
            location.needs(given, "tls_ca", "tls_cert")
            location.needs(given, "tls_name", "tls_cert")
        elif self.transport not in ("tls", "https") and _is_good(location, "transport"):
            location.only_with(given, 'transport = "tls" or "https"', *_TLS)


def caches_behind(caches: Mapping[str, CacheSettings], name: str) -> tuple[str, ...]:
    """Those that its `after` names, and theirs in turn."""
    found = list(caches[name].after)
    for other in found:  # The list grows as it is read.
        found += [one for one in caches[other].after if one not in found] if other in caches else []
    return tuple(found)


def check_order(caches: Mapping[str, CacheSettings], location: Location) -> None:
    declared = location.state.named.get("caches", {})
    for name, cache in caches.items():
        for other in cache.after:
            if other not in declared:
                location.at(name).report(f"unknown cache {quoted(other)}{suggestion(other, declared)}", "after")
        if name in caches_behind(caches, name):
            location.at(name).report('"after" leads back to this cache, so none of them could go first', "after")
