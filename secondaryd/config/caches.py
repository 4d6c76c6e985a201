"""The [caches.NAME] tables."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from secondaryd.config.links import KeyName
from secondaryd.config.problems import quoted, suggestion
from secondaryd.config.remotes import choose_source, with_port
from secondaryd.config.setting import GivenNames, Kind, Location, Section, section, setting
from secondaryd.config.values import (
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


class _CommandLine(Kind):
    label = "list: program and arguments"

    def read(self, value: object, location: Location) -> tuple[str, ...]:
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
    """A resolver, or any other cache, to flush when a zone changes."""

    name: str
    address: Endpoint | Path | None = setting(
        _AddressOrSocket(),
        "The port is the protocol's usual one unless given. For Unbound and Knot Resolver, also a socket's path.",
        None,
        shown="required, but for a command",
    )
    protocol: Protocol = setting(Choice(*PROTOCOLS), "How it is told.", "expire")
    key: Key | None = setting(KeyName(), "Signs EXPIRE messages or rndc commands, or opens dnsdist's console.", None)
    transport: Literal["udp", "tcp", "tls", "https"] = setting(
        Choice("udp", "tcp", "tls", "https"), "For EXPIRE messages. UDP falls back to TCP.", "udp"
    )
    source: str | None = setting(Host(), "Our own address to send from.", None, shown="`server.source`")
    tls_name: str | None = setting(
        Text(), "The name that its certificate must have.", None, shown='its address; for Unbound "unbound"'
    )
    tls_ca: Path | None = setting(File(), "The authorities to trust, in PEM.", None, shown="the system's")
    tls_cert: Path | None = setting(File(), "Our client certificate, in PEM. For Unbound it turns TLS on.", None)
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    view: str | None = setting(Text(), "For rndc: the view to flush.", None, shown="all")
    timeout: float = setting(Duration(0.05, MINUTE), "How long to wait for its reply, or for the command to end.", 2.0)
    repeat_after: float = setting(
        Duration(0, 10 * MINUTE), "Flush a stock resolver again after this, for fetches under way. 0: never.", 1.0
    )
    max_backlog: int = setting(
        Integer(1, 20_000), "With more flushes than this waiting for one zone, the whole zone is flushed.", 2000
    )
    pool: str | None = setting(Text(), "For dnsdist: the pool whose cache to flush.", None, shown="the default pool")
    command: tuple[str, ...] | None = setting(_CommandLine(), "It gets the flushes on its standard input.", None)
    after: tuple[str, ...] = setting(ListOf(Text(64)), "The caches that it fetches from, which are flushed first.", ())
    query_address: Endpoint | None = setting(
        Address(), "Where `secondaryd trace` can query it.", None, shown="`address`, if that takes plain DNS"
    )
    zone_rate: int = setting(
        Integer(1, 10_000), "The most zones a second to flush whole because they came, went or returned.", 100
    )
    merge_under: tuple[bytes, ...] = setting(
        ListOf(Name()), "Names that may be flushed, with everything below them, in place of many such zones.", ()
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
