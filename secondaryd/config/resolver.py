"""The [resolver] table and those within it."""

from dataclasses import replace
from pathlib import Path

from secondaryd.config.links import Access, KeyName
from secondaryd.config.remotes import NumericRemote, Remote
from secondaryd.config.setting import FAILED, GivenNames, Location, Section, section, setting
from secondaryd.config.tables import MapOf, TableOf
from secondaryd.config.values import (
    DAY,
    MB,
    MINUTE,
    TB,
    WEEK,
    Address,
    Duration,
    File,
    Flag,
    Integer,
    Listen,
    ListOf,
    Name,
    Prefix,
    Size,
    Text,
)
from secondaryd.net.acl import Acl, Rule
from secondaryd.net.address import Endpoint, Network, parse_network
from secondaryd.wire.text import name_to_text
from secondaryd.wire.tsig import Key

# In the state folder: what managed anchors have learnt, its next version, and a copy that could not be read.
ANCHOR_STATE_FILES = ("trust-anchors.json", "trust-anchors.new", "trust-anchors.damaged")

_LOOPBACK = Acl((Rule(parse_network("127.0.0.0/8")), Rule(parse_network("::1"))))
_SERVERS = MapOf(Name(), ListOf(NumericRemote()))


@section
class ExpireSender(Section):
    """Each entry allows one sender of EXPIRE messages. The sender must meet every condition that the entry gives."""

    zones: tuple[bytes, ...] = setting(ListOf(Name()), "The sender may flush names at and below these.")
    key: Key | None = setting(KeyName(), "The sender must sign its messages with this TSIG key.", None)
    client_name: str | None = setting(
        Text(), "The sender must show a client certificate with this name, over TLS or HTTPS.", None
    )
    addresses: tuple[Network, ...] = setting(
        ListOf(Prefix()),
        "The sender must send from one of these addresses. Use this alone only where addresses cannot be forged.",
        (),
    )
    dnssec: bool = setting(
        Flag(), "Whether the sender must sign its messages with a validated DNSSEC key of the zone.", False
    )

    def validate(self, location: Location, given: GivenNames) -> "ExpireSender":
        if not (self.addresses or self.dnssec or "key" in given or "client_name" in given):
            location.report('give at least one of "key", "client_name", "addresses" and dnssec = true')
        if not self.zones:
            location.report('"zones" is empty; for every zone write ["."]', "zones")
        return replace(self, client_name=self.client_name and self.client_name.lower().removesuffix("."))


@section
class Sharing(Section):
    """Peers are resolvers that send each other their answers and relay EXPIRE messages. They trust each other fully."""

    peers: tuple[Endpoint, ...] = setting(
        ListOf(Address()),
        "The addresses of the peers. This resolver's own address is skipped, so every peer can have the same list.",
    )
    key: Key = setting(KeyName(), "The TSIG key that the peers share. It must not be used for anything else.")
    min_ttl: float = setting(
        Duration(0, WEEK), "Only answers whose TTL is longer than this are sent to the peers.", 10.0
    )
    send_question: bool = setting(Flag(), "Whether a shared answer includes its question section.", True)


@section
class Resolver(Section):
    """These settings are for the caching resolver. It is off unless this table is present."""

    listen: tuple[Endpoint, ...] = setting(
        Listen(), "The addresses on which to answer over UDP and TCP.", (Endpoint("127.0.0.1", 5301),)
    )
    listen_tls: tuple[Endpoint, ...] = setting(
        Listen(853, ("tcp",)), "The addresses on which to answer over TLS (RFC 7858).", ()
    )
    listen_https: tuple[Endpoint, ...] = setting(
        Listen(443, ("tcp",)), "The addresses on which to answer over HTTPS (RFC 8484).", ()
    )
    tls_cert: Path | None = setting(File(), "The certificate chain for `listen_tls` and `listen_https`, in PEM.", None)
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    tls_client_ca: Path | None = setting(
        File(), "The certificate authorities that a client's certificate must verify against, in PEM.", None
    )
    allow: Acl = setting(Access(), "Who may query the resolver.", _LOOPBACK)
    max_questions: int = setting(
        Integer(1, 100_000), "How many questions may be waiting for other servers at once.", 1024
    )
    stub: dict[bytes, tuple[Remote, ...]] = setting(
        _SERVERS,
        "Maps each zone to the authoritative servers to ask for it. If you name a remote, only its `address`, "
        "`source`, `tls`, `tls_name` and `tls_ca` are used.",
        {},
    )
    forward: dict[bytes, tuple[Remote, ...]] = setting(
        _SERVERS,
        "Maps each zone to the resolvers to which its questions are forwarded. Servers are given as for `stub`.",
        {},
    )
    root_hints: Path | None = setting(File(), "A file that lists the root servers. It turns on full recursion.", None)
    root_priming: bool = setting(
        Flag(), "Whether to ask the servers in `root_hints` for the current list of root servers (RFC 9609).", True
    )
    ipv4: bool = setting(Flag(), "Whether to use the IPv4 addresses in root hints and referrals.", True)
    ipv6: bool = setting(Flag(), "Whether to use the IPv6 addresses in root hints and referrals.", True)
    referral_port: int = setting(
        Integer(1, 65535), "The port on which to ask the servers that root hints and referrals name.", 53
    )
    qname_minimisation: bool = setting(
        Flag(), "Whether to show each server only as much of a name as it needs (RFC 9156).", True
    )
    trust_anchors: tuple[Path, ...] = setting(
        ListOf(File()), "Files of DS or DNSKEY records from which DNSSEC validation starts.", ()
    )
    managed_trust_anchors: tuple[Path, ...] = setting(
        ListOf(File()),
        "Files of trust anchors that follow their zones' key rollovers (RFC 5011). The resolver never writes to "
        "these files.",
        (),
    )
    negative_trust_anchors: tuple[bytes, ...] = setting(
        ListOf(Name()), "Names at or below these are not validated.", ()
    )
    max_clock_skew: float = setting(
        Duration(0, WEEK),
        "The longest time for which a signature is accepted before its inception or after its expiration. With 0, "
        "no skew is allowed.",
        DAY / 2,
    )
    aggressive_nsec: bool = setting(
        Flag(), "Whether to make answers from cached NSEC and NSEC3 records (RFC 8198).", True
    )
    local_zones: bool = setting(
        Flag(),
        "Whether to answer for every zone that the daemon serves from its served version. A change then shows at "
        "once, with no flush.",
        False,
    )
    local_records: tuple[Path, ...] = setting(
        ListOf(File()), "Zone files whose records the resolver answers by itself.", ()
    )
    hosts_files: tuple[Path, ...] = setting(
        ListOf(File()), "Files in the format of `/etc/hosts`, whose names the resolver answers by itself.", ()
    )
    resolve_special_zones: tuple[bytes, ...] = setting(
        ListOf(Name()),
        "The resolver answers special-use zones such as `test` by itself. Those at or below these names are "
        "resolved like any other zone instead.",
        (),
    )
    filter_private_addresses: bool = setting(
        Flag(), "Whether to remove private addresses from the answers for public names, against DNS rebinding.", False
    )
    private_names: tuple[bytes, ...] = setting(
        ListOf(Name()), "Names at or below these are exempt from `filter_private_addresses`.", ()
    )
    rotate_addresses: bool = setting(
        Flag(), "Whether to vary the order of a name's addresses from one answer to the next.", True
    )
    prefetch: bool = setting(
        Flag(), "Whether to fetch a cached answer again when it is asked for in the last tenth of its TTL.", False
    )
    cache_size: int = setting(
        Size(MB, TB),
        "The most memory that cached records may take. Ready-made responses take up to a quarter of this in addition.",
        64 * MB,
    )
    min_ttl: float = setting(Duration(0, DAY), "Records are cached for at least this long, whatever their TTL.", 0.0)
    max_ttl: float = setting(Duration(0, WEEK), "Records are cached for at most this long, whatever their TTL.", DAY)
    serve_stale: float = setting(
        Duration(0, WEEK),
        "How long after the end of its TTL an answer may still be given if its servers fail (RFC 8767).",
        0.0,
    )
    expire_rate: int = setting(
        Integer(1, 1_000_000),
        "How many EXPIRE messages one sender may send in a second. A burst may be twice as large.",
        5000,
    )
    expire_signature_lifetime: float = setting(
        Duration(1, DAY),
        "An EXPIRE message is refused if its DNSSEC signature is valid for longer than this.",
        15 * MINUTE,
    )
    expire_senders: tuple[ExpireSender, ...] = setting(ListOf(TableOf(ExpireSender)), "See below.", ())
    sharing: Sharing | None = setting(TableOf(Sharing), "See below.", None)

    def validate(self, location: Location, given: GivenNames) -> "Resolver":
        location.together(given, "tls_cert", "tls_key")
        for name in "listen_tls", "listen_https":
            if getattr(self, name) and "tls_key" not in given:
                location.needs(given, name, "tls_cert")
        if self.min_ttl > self.max_ttl:
            location.report('"min_ttl" is above "max_ttl"', "min_ttl")
        self._check_servers(location)
        self._check_senders(location, given)
        if self.sharing and (use := self._other_use_of(self.sharing.key, location)):
            location.at("sharing").report(f"{use} has this key too; sharing needs a key of its own", "key")
        return self

    def _check_servers(self, location: Location) -> None:
        for zone in self.stub.keys() & self.forward.keys():
            location.report(f'{name_to_text(zone)} is in both "stub" and "forward"; keep one', "forward")
        for name, zones in ("stub", self.stub), ("forward", self.forward):
            for zone, remotes in zones.items():
                if not remotes:
                    location.report(f'"{name}" has no server for {name_to_text(zone)}', name)
                if quic := next((one.name for one in remotes if one.quic), None):
                    location.report(f'"{name}" has the remote {quic}, but the resolver does not speak QUIC', name)
                if own := next((one.address for one in remotes if one.address in self.listen + self.listen_tls), None):
                    location.report(
                        f'"{name}" sends {name_to_text(zone)} to {own}, which is this resolver itself', name
                    )

    def _check_senders(self, location: Location, given: GivenNames) -> None:
        """A sender that could never be recognised is a mistake."""
        for index, sender in enumerate(self.expire_senders):
            here = location.at("expire_senders", index)
            if sender.client_name and not ("tls_client_ca" in given and {"listen_tls", "listen_https"} & set(given)):
                here.report('[resolver] needs "tls_client_ca", and "listen_tls" or "listen_https"', "client_name")
            if sender.dnssec and not {"trust_anchors", "managed_trust_anchors"} & set(given):
                here.report('[resolver] needs "trust_anchors" to validate the zone\'s keys', "dnssec")

    def _other_use_of(self, key: Key, location: Location) -> str | None:
        """Whoever holds the sharing key can put anything in the cache."""
        if any(sender.key == key for sender in self.expire_senders):
            return "an EXPIRE sender"
        if any(rule.key_name == key.name for rule in self.allow.rules):
            return '"allow"'
        for table in "remotes", "caches":
            for name, other in location.state.named.get(table, {}).items():
                if other is not FAILED and other.key == key:
                    return f"[{table}.{name}]"
        return None
