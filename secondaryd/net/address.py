"""Addresses, ports and prefixes as people write them."""

import ipaddress
import re
from typing import NamedTuple

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_WITH_PORT = re.compile(r"\[(.*)\](?:[:@#](.*))?|(.*)[@#](.*)|([^:]*):([^:]*)", re.DOTALL)
_HOST_NAME = re.compile(r"[\w.-]*[g-zG-Z][\w.-]*")
_LABELS = re.compile(r"(?!(?:\d+\.){3}[^.]*$)(?:\w[\w-]{0,62}\.)*[a-z][\w-]{0,62}\.?", re.ASCII)
_MAX_NAME = 254


class Endpoint(NamedTuple):
    """`host` is an IP address in its shortest form. A link-local one may name its interface, as in "fe80::1%eth0".

    Only a remote's may be a host name instead, in lower case.
    """

    host: str
    port: int

    def __str__(self) -> str:
        return f"{bracketed(self.host)}:{self.port}"

    @property
    def is_named(self) -> bool:
        return is_host_name(self.host)

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def overlaps(self, other: "Endpoint") -> bool:
        """Whether only one of the two can be listened on."""
        same_family = (":" in self.host) == (":" in other.host)
        same_host = self.host == other.host or (same_family and (self.is_wildcard or other.is_wildcard))
        return same_host and self.port == other.port


def is_host_name(host: str) -> bool:
    """Whether an Endpoint's host is a name."""
    return ":" not in host and bool(host.strip("0123456789."))


def bracketed(host: str) -> str:
    """A host as it is written before a port, or in a URL."""
    return f"[{host}]" if ":" in host else host


def parse_endpoint(text: str, default_port: int = 53) -> Endpoint:
    """Takes `a`, `a:port`, `a@port`, `a#port` and `[v6]:port`. Raises ValueError."""
    host, *port = _host_and_port(text)
    return Endpoint(parse_host(host), _port(port[0]) if port else default_port)


def named_endpoint(text: str, default_port: int = 53) -> Endpoint | None:
    """A host name with a port in the same forms; None if the host is no name. Raises ValueError for a bad port."""
    host, *port = _host_and_port(text.lower())
    if len(host) > _MAX_NAME or not _LABELS.fullmatch(host):
        return None
    return Endpoint(host, _port(port[0]) if port else default_port)


def parse_server(text: str) -> Endpoint:
    """An address or a host name. Raises ValueError."""
    return named_endpoint(text) or parse_endpoint(text)


def _host_and_port(text: str) -> list[str]:
    match = _WITH_PORT.fullmatch(text.strip())
    return [part for part in match.groups() if part is not None] if match else [text.strip()]


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 0 < int(text) < 65536):
        raise ValueError(f'the port must be a number from 1 to 65535, not "{text}"')
    return int(text)


def parse_host(text: str) -> str:
    """An IP address with no port. Raises ValueError."""
    try:
        address = ipaddress.ip_address(text.strip())
    except ValueError:
        raise ValueError(f'"{text}" is not an IP address{_advice(text.strip())}') from None
    host = str(getattr(address, "ipv4_mapped", None) or address)
    return host if address.is_link_local else unscoped(host)  # No other address belongs to one link (RFC 4007).


def unscoped(host: str) -> str:
    """An address without its interface, which means nothing to another machine."""
    return host.partition("%")[0]


def interface_of(host: str) -> str:
    """The name or number after the "%" of a link-local address; empty if there is none."""
    return host.partition("%")[2]


def _advice(text: str) -> str:
    if text.lower() == "localhost":
        return '; write "127.0.0.1" or "::1"'
    if text in ("", "*"):
        return '; for every address write "0.0.0.0" or "::"'
    if _HOST_NAME.fullmatch(text):
        return "; host names are not looked up here"
    if re.search(r"[,\s]", text):
        return "; give each address in quotes of its own"
    if re.fullmatch(r"[\d.]+", text) and re.search(r"\b0\d", text):
        return "; drop the leading zeros"
    if text.count(":") > 1 and "/" not in text:
        return "; with a port, IPv6 is written [2001:db8::1]:53"
    return ""


def parse_network(text: str) -> Network:
    """A prefix, or one address. A link-local one keeps its interface, as in "fe80::%eth0/64". Raises ValueError."""
    host, slash, length = text.strip().partition("/")
    host = parse_host(host.strip("[]"))
    try:
        interface = ipaddress.ip_interface(unscoped(host) + slash + length)
    except ValueError:
        raise ValueError(f'"{text}" has a bad prefix length; it is at most {128 if ":" in host else 32}') from None
    if interface.ip != interface.network.network_address:
        raise ValueError(f'"{text}" has bits set beyond its prefix; did you mean "{interface.network}"?')
    return ipaddress.ip_network(host + slash + length)
