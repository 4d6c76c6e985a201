"""The [resolver] table and those within it."""

from dataclasses import replace
from pathlib import Path

from secondaryd.config.links import Access, KeyName
from secondaryd.config.remotes import Remote, RemoteOrAddress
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
_SERVERS = MapOf(Name(), ListOf(RemoteOrAddress()))


@section
class ExpireSender(Section):
    """Who may send EXPIRE messages. Every condition that is given must hold."""

    zones: tuple[bytes, ...] = setting(ListOf(Name()), "It may expire names at and below these.")
    key: Key | None = setting(KeyName(), "It signs with this TSIG key.", None)
    client_name: str | None = setting(Text(), "Its client certificate, over TLS or HTTPS, has this name.", None)
    addresses: tuple[Network, ...] = setting(
        ListOf(Prefix()), "It sends from one of these. Alone, this is safe only where addresses cannot be forged.", ()
    )
    dnssec: bool = setting(Flag(), "It signs with a validated DNSSEC key of the zone.", False)

    def validate(self, location: Location, given: GivenNames) -> "ExpireSender":
        if not (self.addresses or self.dnssec or "key" in given or "client_name" in given):
            location.report('give at least one of "key", "client_name", "addresses" and dnssec = true')
        if not self.zones:
            location.report('"zones" is empty; for every zone write ["."]', "zones")
        return replace(self, client_name=self.client_name and self.client_name.lower().removesuffix("."))


@section
class Sharing(Section):
    """Resolvers that send each other what they learn, and relay EXPIRE messages. They trust each other fully."""

    peers: tuple[Endpoint, ...] = setting(ListOf(Address()), "The other resolvers. Our own address is skipped.")
    key: Key = setting(KeyName(), "A key that is used for nothing else.")
    min_ttl: float = setting(Duration(0, WEEK), "Send only answers with a longer TTL.", 10.0)
    send_question: bool = setting(Flag(), "Send the question with the answer.", True)


@section
class Resolver(Section):
    """A caching resolver. It is off without this table."""

    listen: tuple[Endpoint, ...] = setting(
        Listen(), "Where to answer over UDP and TCP.", (Endpoint("127.0.0.1", 5301),)
    )
    listen_tls: tuple[Endpoint, ...] = setting(Listen(853), "Where to answer over TLS (RFC 7858).", ())
    listen_https: tuple[Endpoint, ...] = setting(Listen(443), "Where to answer over HTTPS (RFC 8484).", ())
    tls_cert: Path | None = setting(File(), "Our certificate chain, in PEM.", None)
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    tls_client_ca: Path | None = setting(File(), "The authorities of client certificates, in PEM.", None)
    allow: Acl = setting(Access(), "Who may ask questions.", _LOOPBACK)
    max_questions: int = setting(Integer(1, 100_000), "Questions that may wait for other servers at once.", 1024)
    stub: dict[bytes, tuple[Remote, ...]] = setting(
        _SERVERS, "Each zone's authoritative servers. Of a remote, `address`, `tls`, `tls_name` and `tls_ca` count.", {}
    )
    forward: dict[bytes, tuple[Remote, ...]] = setting(_SERVERS, "Other resolvers to ask, given as for `stub`.", {})
    root_hints: Path | None = setting(File(), "The root servers, for full recursion.", None)
    root_priming: bool = setting(Flag(), "Ask the hinted servers for the root's current ones (RFC 9609).", True)
    ipv4: bool = setting(Flag(), "Use the IPv4 addresses in root hints and referrals.", True)
    ipv6: bool = setting(Flag(), "The same for IPv6.", True)
    referral_port: int = setting(Integer(1, 65535), "The port of the servers in root hints and referrals.", 53)
    qname_minimisation: bool = setting(Flag(), "Show each server only as much of a name as it needs (RFC 9156).", True)
    trust_anchors: tuple[Path, ...] = setting(ListOf(File()), "Files of DS or DNSKEY records to validate from.", ())
    managed_trust_anchors: tuple[Path, ...] = setting(
        ListOf(File()), "The same, but they follow their zones' key rollovers (RFC 5011). The files are only read.", ()
    )
    negative_trust_anchors: tuple[bytes, ...] = setting(ListOf(Name()), "Do not validate at or below these.", ())
    max_clock_skew: float = setting(
        Duration(0, WEEK),
        "The longest that a signature is accepted before or after its time. 0 allows no skew.",
        DAY / 2,
    )
    aggressive_nsec: bool = setting(Flag(), "Answer from cached NSEC and NSEC3 records (RFC 8198).", True)
    local_records: tuple[Path, ...] = setting(ListOf(File()), "Zone files whose records are answered here.", ())
    hosts_files: tuple[Path, ...] = setting(ListOf(File()), "The same, in the format of `/etc/hosts`.", ())
    resolve_special_zones: tuple[bytes, ...] = setting(
        ListOf(Name()), "Special-use zones at or below these, such as `test`, are resolved like any other.", ()
    )
    filter_private_addresses: bool = setting(Flag(), "Take private addresses out of answers for public names.", False)
    private_names: tuple[bytes, ...] = setting(
        ListOf(Name()), "Names at or below these may have private addresses.", ()
    )
    rotate_addresses: bool = setting(Flag(), "Vary which of a name's addresses comes first.", True)
    prefetch: bool = setting(Flag(), "Fetch again what is asked for in the last tenth of its TTL.", False)
    cache_size: int = setting(
        Size(MB, TB), "The most memory for the cache. Cached responses take up to a quarter more.", 64 * MB
    )
    min_ttl: float = setting(Duration(0, DAY), "Keep records at least this long.", 0.0)
    max_ttl: float = setting(Duration(0, WEEK), "Keep records at most this long.", DAY)
    serve_stale: float = setting(
        Duration(0, WEEK), "How long past its TTL an answer stands in for servers that fail (RFC 8767).", 0.0
    )
    expire_rate: int = setting(
        Integer(1, 1_000_000), "EXPIRE messages a second from one sender. Twice as many may come at once.", 5000
    )
    expire_signature_lifetime: float = setting(
        Duration(1, DAY), "The longest that the DNSSEC signature in an EXPIRE message may be valid for.", 15 * MINUTE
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
