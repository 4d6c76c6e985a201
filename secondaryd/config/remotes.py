"""Other name servers."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from secondaryd.config.links import KeyName, look_up
from secondaryd.config.problems import closest, quoted
from secondaryd.config.setting import GivenNames, Kind, Location, Section, section, setting
from secondaryd.config.values import Address, File, Flag, Host, ServerAddress, Text, text_of
from secondaryd.net.address import Endpoint, interface_of, named_endpoint
from secondaryd.wire.tsig import Key

_LIKE_AN_ADDRESS = re.compile(r"[\d.]+|.*[:@#].*")
_SLIP = 0.85  # A name that is this much like a remote's is taken for a slip of the pen.


@section
class Remote(Section):
    """A remote is another name server. If it needs no setting but its address, write that in place of its name."""

    name: str
    address: Endpoint = setting(
        ServerAddress(0),
        "The server's address or [host name](#host-names). The default port is 53, or 853 with `tls` or `quic`.",
    )
    key: Key | None = setting(
        KeyName(),
        "The TSIG key that signs our requests to this server. Its replies must be signed with the same key.",
        None,
    )
    source: str | None = setting(
        Host(), "The local address from which to contact this server.", None, shown="`server.source`"
    )
    require_expire: bool = setting(
        Flag(),
        "Set this if the server is itself a secondary. Its replies then renew a zone only if they include its "
        "expire timer (RFC 7314).",
        False,
    )
    follow_rollback: bool = setting(
        Flag(),
        "Whether a `rollback` or `release` that this server has obeyed counts here too, for the zones of which it is a "
        "primary. It needs `key`, `tls` or `quic`.",
        False,
    )
    tls: bool = setting(Flag(), "Whether to transfer zones from this server over TLS (RFC 9103).", False)
    quic: bool = setting(
        Flag(),
        "Whether to reach this server [over QUIC](transfers.md#over-quic) (RFC 9250). The `tls_` settings then "
        "apply to QUIC.",
        False,
    )
    tls_name: str | None = setting(
        Text(), "The name that the server's certificate must have.", None, shown="its address or host name"
    )
    tls_ca: Path | None = setting(
        File(),
        "The certificate authorities that the server's certificate must verify against, in PEM.",
        None,
        shown="the system's",
    )
    tls_cert: Path | None = setting(
        File(), "The client certificate to show to this server for mutual TLS, in PEM.", None
    )
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    sources: tuple[str, ...] = ()  # With a host name: `server.source`, from which each address gets its own.

    def validate(self, location: Location, given: GivenNames) -> "Remote":
        if self.tls and self.quic:
            location.report('"tls" and "quic" are both true; keep one', "quic")
        if "tls" not in given and "quic" not in given:
            location.only_with(given, "tls = true", "tls_name", "tls_ca", "tls_cert", "tls_key")
        location.together(given, "tls_cert", "tls_key")
        if self.follow_rollback and not ("key" in given or self.tls or self.quic):
            location.report('needs "key", "tls" or "quic", or anybody could forge a rollback', "follow_rollback")
        address = with_port(self.address, 853 if self.tls or self.quic else 53)
        if address.is_named:
            return replace(self, address=address, sources=location.state.sources)
        return replace(self, address=address, source=choose_source(self.source, address, location))

    def at_each(self, hosts: Iterable[str]) -> list["Remote"]:
        """A remote that has a host name, at each of these addresses that it can use."""
        plain = replace(self, sources=(), tls_name=self.tls_name or self.address.host)
        return [
            replace(plain, name=f"{self.name} ({address.host})", address=address, source=source)
            for address, source in with_sources(hosts, self.address.port, self.source, self.sources)
        ]


def with_sources(
    hosts: Iterable[str], port: int, own: str | None, sources: Iterable[str]
) -> Iterator[tuple[Endpoint, str | None]]:
    """A host name's addresses, each with its source. A remote's `own` source keeps it to one family."""
    for host in hosts:
        address = Endpoint(host, port)
        if not own or (":" in own) == (":" in host):
            yield address, own or source_for(address, sources)


def with_port(address: Endpoint, default: int) -> Endpoint:
    return Endpoint(address.host, address.port or default)


def choose_source(source: str | None, address: Endpoint, location: Location) -> str | None:
    """A peer's own `source`, which must suit its address; or else the server's."""
    if source and (":" in source) != (":" in address.host):
        location.report(f"{source} cannot send to {address.host}: one is IPv4 and the other IPv6", "source")
    return source or source_for(address, location.state.sources)


def source_for(address: Endpoint, sources: Iterable[str]) -> str | None:
    """The source of the same family. A link-local address can talk only with others on its own link."""
    kind = ":" in address.host, interface_of(address.host)
    return next((source for source in sources if (":" in source, interface_of(source)) == kind), None)


class RemoteOrAddress(Kind):
    """A Remote. One made from an address or a host name has that text as its name.

    A bare word is always a remote's name, so that a mistyped one is an error and not a lookup.
    """

    label = "name in [remotes], address or host name"

    def read(self, value: object, location: Location) -> Remote:
        text = text_of(value, "a remote's name or an address")
        remotes = location.state.named.get("remotes", {})
        if text not in remotes:
            is_bare = not re.search("[.:@#]", text) and text != "localhost"
            if not is_bare and (named := named_endpoint(text)):
                _refuse_slip(text, named.host, remotes)
                return Remote(text, named, sources=location.state.sources)
            if _LIKE_AN_ADDRESS.fullmatch(text):
                address = Address().read(text, location)
                return Remote(text, address, source=choose_source(None, address, location))
            if "." in text:
                raise ValueError(f"{quoted(text)} is not a remote, an IP address or a host name")
        remote: Remote = look_up("remotes", text, location)
        return remote


def _refuse_slip(text: str, host: str, remotes: Iterable[str]) -> None:
    if not host.endswith(".") and (meant := closest(host, remotes, _SLIP)):
        raise ValueError(
            f"unknown remote {quoted(text)}; did you mean {quoted(meant)}? For a host name, end it with a dot"
        )


class NumericRemote(RemoteOrAddress):
    """For the resolver, which may well be the one that the system would ask about a host name."""

    label = "name in [remotes], or address"

    def read(self, value: object, location: Location) -> Remote:
        remote = super().read(value, location)
        if remote.address.is_named:
            raise ValueError(f"{quoted(remote.name)} needs an IP address; the resolver's servers are not looked up")
        return remote
