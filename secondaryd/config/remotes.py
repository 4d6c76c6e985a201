"""Other name servers."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from secondaryd.config.links import KeyName, look_up
from secondaryd.config.setting import GivenNames, Kind, Location, Section, section, setting
from secondaryd.config.values import Address, File, Flag, Host, Text, text_of
from secondaryd.net.address import Endpoint, interface_of
from secondaryd.wire.tsig import Key

_LIKE_AN_ADDRESS = re.compile(r"[\d.]+|.*[:@#].*|localhost")


@section
class Remote(Section):
    """A remote is another name server. If it needs no setting but its address, write that in place of its name."""

    name: str
    address: Endpoint = setting(
        Address(0), "The server's address. The default port is 53, or 853 with `tls` or `quic`."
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
        Text(), "The name that the server's certificate must have.", None, shown="its address"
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

    def validate(self, location: Location, given: GivenNames) -> "Remote":
        if self.tls and self.quic:
            location.report('"tls" and "quic" are both true; keep one', "quic")
        if "tls" not in given and "quic" not in given:
            location.only_with(given, "tls = true", "tls_name", "tls_ca", "tls_cert", "tls_key")
        location.together(given, "tls_cert", "tls_key")
        if self.follow_rollback and not ("key" in given or self.tls or self.quic):
            location.report('needs "key", "tls" or "quic", or anybody could forge a rollback', "follow_rollback")
        source = choose_source(self.source, self.address, location)
        return replace(self, address=with_port(self.address, 853 if self.tls or self.quic else 53), source=source)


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
    """A Remote. One made from an address has that text as its name."""

    label = "name in [remotes], or address"

    def read(self, value: object, location: Location) -> Remote:
        text = text_of(value, "a remote's name or an address")
        if text not in location.state.named.get("remotes", {}):
            if _LIKE_AN_ADDRESS.fullmatch(text):
                address = Address().read(text, location)
                return Remote(text, address, source=choose_source(None, address, location))
            if "." in text:
                raise ValueError(f'"{text}" is neither a remote nor an IP address; host names are not looked up')
        remote: Remote = look_up("remotes", text, location)
        return remote
