"""The [resolver] table and those within it."""

from pathlib import Path

from secondaryd.config.references import Access, KeyName
from secondaryd.config.remotes import Remote, RemoteOrAddress
from secondaryd.config.setting import Given, Place, Section, section, setting
from secondaryd.config.tables import MapOf, Table
from secondaryd.config.values import MB, TB, Address, File, Flag, Listen, ListOf, Name, Prefix, Size, Text
from secondaryd.net.acl import Acl, Rule
from secondaryd.net.address import Endpoint, Network, parse_network
from secondaryd.wire.tsig import Key

_LOOPBACK = Acl((Rule(parse_network("127.0.0.0/8")), Rule(parse_network("::1"))))
_SERVERS = MapOf(Name(), ListOf(RemoteOrAddress()))


@section
class ExpireSender(Section):
    """Who may send EXPIRE messages. Every condition that is given must hold."""

    zones: tuple[bytes, ...] = setting(ListOf(Name()), "The zones that it may expire names in.")
    key: Key | None = setting(KeyName(), "It signs with this key.", None)
    client_name: str | None = setting(Text(), "Its client certificate has this name.", None)
    addresses: tuple[Network, ...] = setting(ListOf(Prefix()), "It sends from one of these.", ())
    dnssec: bool = setting(Flag(), "It signs with a key of the zone.", False)

    def settle(self, place: Place, given: Given) -> "ExpireSender":
        if not (self.addresses or self.dnssec or "key" in given or "client_name" in given):
            place.problem('give at least one of "key", "client_name", "addresses" and dnssec = true')
        return self


@section
class Sharing(Section):
    """Resolvers that send each other what they learn."""

    peers: tuple[Endpoint, ...] = setting(ListOf(Address()), "The other resolvers.")
    key: Key = setting(KeyName(), "A key that is used for nothing else.")


@section
class Resolver(Section):
    """A caching resolver. It is off without this table."""

    listen: tuple[Endpoint, ...] = setting(Listen(), "Where to answer.", (Endpoint("127.0.0.1", 5301),))
    allow: Acl = setting(Access(), "Who may ask.", _LOOPBACK)
    stub: dict[bytes, tuple[Remote, ...]] = setting(_SERVERS, "The authoritative servers of each zone.", {})
    forward: dict[bytes, tuple[Remote, ...]] = setting(_SERVERS, "Other resolvers to ask about each zone.", {})
    root_hints: Path | None = setting(File(), "The root servers, for full recursion.", None)
    trust_anchors: tuple[Path, ...] = setting(ListOf(File()), "DS or DNSKEY records to validate from.", ())
    cache_size: int = setting(Size(MB, TB), "The most memory for the cache.", 64 * MB)
    expire_senders: tuple[ExpireSender, ...] = setting(ListOf(Table(ExpireSender)), "See below.", ())
    sharing: Sharing | None = setting(Table(Sharing), "See below.", None)
