"""The whole configuration, and the tables that concern the server as a whole."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

from secondaryd.config.caches import CacheSettings, check_order
from secondaryd.config.dnstap import Dnstap
from secondaryd.config.http import Http
from secondaryd.config.keys import HexSecret, KeySettings
from secondaryd.config.links import Access
from secondaryd.config.remotes import Remote
from secondaryd.config.resolver import Resolver
from secondaryd.config.setting import GivenNames, Location, Section, section, setting, settings_of
from secondaryd.config.tables import Named, TableOf
from secondaryd.config.values import (
    GB,
    HOUR,
    MB,
    MINUTE,
    TB,
    WEEK,
    AnyPath,
    Choice,
    Duration,
    File,
    Flag,
    Host,
    Integer,
    Listen,
    ListOf,
    Prefix,
    Size,
    Text,
)
from secondaryd.config.xdp import Xdp
from secondaryd.config.zones import TemplateTables, Zone, ZoneTables
from secondaryd.net.acl import Acl
from secondaryd.net.address import Endpoint, Network
from secondaryd.wire.constants import DEFAULT_PAYLOAD
from secondaryd.wire.text import name_to_text
from secondaryd.wire.tsig import Key

__all__ = ["Config", "Limits", "Log", "RateLimit", "Remote", "Server", "Zone"]

DEFAULT_LISTEN = (Endpoint("127.0.0.1", 5300),)
_ASSIGNED_OPCODES = {4: "NOTIFY", 5: "UPDATE", 6: "DSO"}


@section
class Server(Section):
    """These settings apply to the authoritative server and to the daemon as a whole."""

    listen: tuple[Endpoint, ...] = setting(
        Listen(),
        "The addresses on which to answer queries over UDP and TCP.",
        (),
        shown='`["127.0.0.1:5300"]` if there are zones',
    )
    listen_tls: tuple[Endpoint, ...] = setting(
        Listen(853, ("tcp",)), "The addresses on which to answer queries and serve transfers over TLS.", ()
    )
    listen_quic: tuple[Endpoint, ...] = setting(
        Listen(853, ("udp",)), "The addresses on which to do the same [over QUIC](transfers.md#over-quic).", ()
    )
    tls_cert: Path | None = setting(File(), "The certificate chain for `listen_tls` and `listen_quic`, in PEM.", None)
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    tls_client_ca: Path | None = setting(
        File(),
        "The certificate authorities that a client's certificate must verify against to match a `tls:NAME` rule.",
        None,
    )
    source: tuple[str, ...] = setting(
        ListOf(Host()),
        "The local address from which to contact primaries, notified servers, caches and the servers that the "
        "resolver asks, unless they have a `source` of their own. Give at most one for IPv4 and one for IPv6.",
        (),
        shown="the system's choice",
    )
    state_dir: Path = setting(AnyPath(), "The folder that holds the zone store and the control socket.", Path("state"))
    workers: int = setting(Integer(1, 256), "How many processes answer queries.", 1)
    user: str | None = setting(
        Text(),
        "The user to run as once the ports are bound. This user must be able to read the configuration, or reloads "
        "fail. See [Running as another user](operating.md#running-as-another-user).",
        None,
    )
    udp_payload: int = setting(Integer(512, 4096), "The largest response to send over UDP, in bytes.", DEFAULT_PAYLOAD)
    nsid: str | None = setting(
        Text(128), "The text to give clients that ask for the name server identifier (RFC 5001).", None
    )
    identity: str | None = setting(
        Text(), "The answer to queries for `id.server` and `hostname.bind` in class CH.", None, shown="refused"
    )
    version: str | None = setting(
        Text(), "The answer to queries for `version.bind` and `version.server` in class CH.", None, shown="refused"
    )
    allow_query: Acl | None = setting(
        Access(), "Who may query the zones that have no `allow_query` of their own.", None, shown="anybody"
    )
    cookies: bool = setting(Flag(), "Whether to answer DNS cookies (RFC 7873).", True)
    cookie_secret: bytes | None = setting(
        HexSecret(16),
        "The secret from which DNS cookies are made. Servers that share an address need the same secret (RFC 9018).",
        None,
        shown="random",
    )
    spare_cookie_secret: bytes | None = setting(
        HexSecret(16),
        "A second secret whose cookies are accepted too. It lets you [change `cookie_secret` in "
        "stages](operating.md#changing-the-cookie-secret).",
        None,
    )
    proxy_from: tuple[Network, ...] = setting(
        ListOf(Prefix()), "The proxies that are trusted to give the client's address in a PROXYv2 header.", ()
    )
    keep_removed: float = setting(
        Duration(0, 520 * WEEK),
        "How long to keep the data of a zone after it leaves the configuration or a catalog.",
        WEEK,
    )
    expire_opcode: int = setting(
        Integer(3, 15),
        "The opcode to use for EXPIRE messages. IANA has not assigned one, so the sender and the receiver must "
        "agree on it.",
        15,
    )

    @property
    def addresses(self) -> tuple[Endpoint, ...]:
        """Those on which zones are answered for, by any transport."""
        return self.listen + self.listen_tls + self.listen_quic

    @property
    def given_name(self) -> str | None:
        """What the operator calls this server, in `status` and as the author of a rollback."""
        return self.identity or self.nsid or None

    def validate(self, location: Location, given: GivenNames) -> "Server":
        location.together(given, "tls_cert", "tls_key")
        if self.listen_tls and "tls_key" not in given:
            location.needs(given, "listen_tls", "tls_cert")
        if self.listen_quic and "tls_key" not in given:
            location.needs(given, "listen_quic", "tls_cert")
        if taken := _ASSIGNED_OPCODES.get(self.expire_opcode):
            location.report(f"opcode {self.expire_opcode} is {taken}; use 3, or 7 to 15", "expire_opcode")
        if len({":" in host for host in self.source}) < len(self.source):
            location.report("give at most one IPv4 address and one IPv6 address", "source")
        location.state.sources, location.state.allow_query = self.source, self.allow_query
        return self if "listen" in given else replace(self, listen=DEFAULT_LISTEN)


@section
class Limits(Section):
    """[Limits](limits.md) says what happens when each of these is reached."""

    tcp_connections: int = setting(
        Integer(1, 1_000_000),
        "How many TCP connections clients may have open in all. They may have as many again by QUIC.",
        1000,
    )
    tcp_connections_per_source: int = setting(
        Integer(1, 1_000_000), "How many TCP connections one IPv4 address or one IPv6 /64 may have open.", 200
    )
    tcp_idle: float = setting(
        Duration(0.1, HOUR), "How long a client's connection may stay silent before it is closed.", 10.0
    )
    transfers_in: int = setting(Integer(1, 10_000), "How many incoming transfers may run at once.", 64)
    transfers_in_per_primary: int = setting(
        Integer(1, 10_000), "How many incoming transfers from one primary may run at once.", 16
    )
    transfers_out: int = setting(Integer(1, 10_000), "How many outgoing transfers may run at once.", 128)
    updates_per_primary: int = setting(
        Integer(1, 10_000), "How many dynamic updates are forwarded to one primary at once. Further ones wait.", 32
    )
    transfer_idle: float = setting(
        Duration(0.1, HOUR), "How long a transfer may go without progress before it is cut off.", 30.0
    )
    transfer_time: float = setting(
        Duration(0.1, WEEK), "How long a transfer may take in all before it is cut off.", 2 * HOUR
    )
    query_timeout: float = setting(Duration(0.05, MINUTE), "How long to wait for a reply from another server.", 5.0)
    added_zones: int = setting(
        Integer(0, 100_000_000), "The most zones that can be added with `secondaryd add`.", 1_000_000
    )
    store_size: int = setting(Size(MB, 64 * TB), "The largest size that the zone store may grow to.", 256 * GB)


@section
class RateLimit(Section):
    """Response rate limiting guards against reflection attacks over UDP. It is off unless this table is present."""

    responses_per_second: int = setting(
        Integer(1, 1_000_000),
        "How many [similar responses](operating.md#response-rate-limiting) one network may get in a second.",
    )
    slip: int = setting(
        Integer(0, 100),
        "One in this many responses over the limit is sent truncated, so that real clients retry over TCP. The "
        "others are dropped. With 0, all are dropped.",
        2,
    )
    exempt: tuple[Network, ...] = setting(ListOf(Prefix()), "The clients that are never limited.", ())
    ipv4_prefix: int = setting(
        Integer(1, 32), "IPv4 clients that share a prefix of this length count as one network.", 24
    )
    ipv6_prefix: int = setting(
        Integer(1, 128), "IPv6 clients that share a prefix of this length count as one network.", 56
    )


@section
class Readiness(Section):
    """With this table, the server is [ready for traffic](how-to/fleet.md#taking-traffic) only once it has its zones."""

    zones: int = setting(Integer(0, 100), "The percentage of the zones that must be answered.", 100)


@section
class Log(Section):
    """The [log](monitoring.md#logs) goes to standard error."""

    format: Literal["text", "json"] = setting(
        Choice("text", "json"), "The format of the log. Both formats have one event on each line.", "text"
    )
    level: str = setting(Choice("debug", "info", "warning", "error"), "The lowest level that is logged.", "info")


@section
class Config(Section):
    """Tables are read in this order, so each can refer to those above it."""

    path: Path | None = None
    secret_files: tuple[Path, ...] = ()
    keys: dict[str, Key] = setting(Named(Text(), TableOf(KeySettings)), "", {})
    server: Server = setting(TableOf(Server), "", Server())
    remotes: dict[str, Remote] = setting(Named(Text(), TableOf(Remote)), "", {})
    caches: dict[str, CacheSettings] = setting(Named(Text(64), TableOf(CacheSettings)), "", {})
    templates: dict[str, Zone] = setting(TemplateTables(), "", {})
    zones: dict[bytes, Zone] = setting(ZoneTables(), "", {})
    resolver: Resolver | None = setting(TableOf(Resolver), "", None)
    http: Http | None = setting(TableOf(Http), "", None)
    ready: Readiness | None = setting(TableOf(Readiness), "", None)
    dnstap: Dnstap | None = setting(TableOf(Dnstap), "", None)
    xdp: Xdp | None = setting(TableOf(Xdp), "", None)
    limits: Limits = setting(TableOf(Limits), "", Limits())
    rate_limit: RateLimit | None = setting(TableOf(RateLimit), "", None)
    log: Log = setting(TableOf(Log), "", Log())

    def validate(self, location: Location, given: GivenNames) -> "Config":
        listen = self.server.listen if "server" in given else DEFAULT_LISTEN
        if listen is DEFAULT_LISTEN and not self.zones:  # Not merely equal: the same address may be asked for.
            listen = ()
        server = replace(self.server, listen=listen, state_dir=location.state.folder / self.server.state_dir)
        config = replace(self, server=server)
        config._check_keys(location.at("keys"))
        config._check_listeners(location)
        config._check_memberships(location)
        check_order(self.caches, location.at("caches"))
        return config

    def _check_keys(self, location: Location) -> None:
        spellings: dict[bytes, str] = {}
        for text, key in self.keys.items():
            if (first := spellings.setdefault(key.name, text)) != text:
                location.at(text).report(f'this and "{first}" are both the key {name_to_text(key.name)}; keep one')

    def _check_memberships(self, location: Location) -> None:
        distinct = {id(zone): (origin, zone) for origin, zone in self.zones.items() if zone.member_of}
        tables = [(("templates", name), zone) for name, zone in self.templates.items()]
        tables += [(("zones", name_to_text(origin).removesuffix(".")), zone) for origin, zone in distinct.values()]
        for key_path, zone in tables:
            if zone.member_of and not (zone.member_of in self.zones and self.zones[zone.member_of].is_produced):
                text = f'{name_to_text(zone.member_of)} is not a zone with catalog = "produce"'
                location.at(*key_path, "member_of").report(text)

    def zone_settings(self) -> Iterator[Zone]:
        """All the settings that a zone can have, whether it is configured, a catalog's member or added later."""
        for zone in {id(zone): zone for zone in self.zones.values()}.values():
            yield from (zone, *zone.groups.values())
        yield from self.templates.values()

    def tls_files(self) -> list[tuple[Path | None, Path | None, Path | None]]:
        """Each distinct `tls_ca`, `tls_cert` and `tls_key` with which we contact a remote or a cache."""
        peers: list[Remote | CacheSettings] = [*self.remotes.values(), *self.caches.values()]
        return list(filter(any, dict.fromkeys((peer.tls_ca, peer.tls_cert, peer.tls_key) for peer in peers)))

    def uses_quic(self) -> bool:
        return bool(self.server.listen_quic) or any(remote.quic for remote in self.remotes.values())

    def listening(self) -> Iterator[tuple[str, Endpoint]]:
        """Every address that the daemon listens on, with its setting, such as "server.listen"."""
        return ((name, address) for name, address, _ in self._listeners())

    def _listeners(self) -> Iterator[tuple[str, Endpoint, Listen]]:
        for table in settings_of(Config):
            part = getattr(self, table)
            for name, one in settings_of(type(part)).items() if isinstance(part, Section) else ():
                if isinstance(one.kind, Listen):
                    yield from ((f"{table}.{name}", address, one.kind) for address in getattr(part, name))

    def _check_listeners(self, location: Location) -> None:
        taken: list[tuple[Endpoint, str, Listen]] = []
        for name, address, kind in self._listeners():
            rivals = ((other, by) for other, by, its in taken if its.protocols & kind.protocols)
            if clash := next((f"{other} in {by}" for other, by in rivals if other.overlaps(address)), None):
                location.at(*name.split(".")).report(f"{address} clashes with {clash}; use another port or address")
            taken.append((address, name, kind))
