"""The [caches.NAME] tables."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from secondaryd.config.links import KeyName
from secondaryd.config.remotes import choose_source, with_port
from secondaryd.config.setting import GivenNames, Kind, Location, Section, section, setting
from secondaryd.config.values import MINUTE, Address, AnyPath, Choice, Duration, File, Host, Integer, Text, text_of
from secondaryd.net.address import Endpoint
from secondaryd.wire.tsig import Key

Protocol = Literal["expire", "unbound", "pdns-recursor", "rndc"]
PROTOCOLS = get_args(Protocol)
MAX_NAME = 200  # It is part of a key in the store, beside a domain name.
_PORTS = {"unbound": 8953, "rndc": 953, "tls": 853, "https": 443}
_TLS = "tls_name", "tls_ca", "tls_cert", "tls_key"
_ONLY_FOR = {
    "key": ("expire", "rndc"),
    "transport": ("expire",),
    "view": ("rndc",),
    "repeat_after": PROTOCOLS[1:],
}


class _AddressOrSocket(Kind):
    label = "address or path"

    def read(self, value: object, location: Location) -> Endpoint | Path:
        text = text_of(value, "an address")
        return AnyPath().read(text, location) if "/" in text else Address(0).read(text, location)


def _is_good(location: Location, name: str) -> bool:
    """A bad value leaves the default in its place, against which other settings must not be judged."""
    return not any(about == (*location.key_path, name) for _, about, _ in location.state.problems)


@section
class CacheSettings(Section):
    """A resolver to flush when a zone changes."""

    name: str
    address: Endpoint | Path = setting(
        _AddressOrSocket(), "The port is the protocol's usual one unless given. For Unbound, also a socket's path."
    )
    protocol: Protocol = setting(Choice(*PROTOCOLS), "How it is told.", "expire")
    key: Key | None = setting(KeyName(), "Signs EXPIRE messages or rndc commands.", None)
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
    timeout: float = setting(Duration(0.05, MINUTE), "How long to wait for its reply.", 2.0)
    repeat_after: float = setting(
        Duration(0, 10 * MINUTE), "Flush a stock resolver again after this, for fetches under way. 0: never.", 1.0
    )
    max_backlog: int = setting(
        Integer(1, 20_000), "With more flushes than this waiting for one zone, the whole zone is flushed.", 2000
    )

    def validate(self, location: Location, given: GivenNames) -> "CacheSettings":
        if len(self.name.encode()) > MAX_NAME:
            location.report(f"a cache's name has at most {MAX_NAME} bytes")
        if self.view and ('"' in self.view or "\\" in self.view):
            location.report("a view's name cannot hold a quote or a backslash", "view")
        if _is_good(location, "protocol"):
            self._check_protocol(location, given)
        if isinstance(self.address, Path):
            return self
        return replace(self, source=choose_source(self.source, self.address, location)).at_usual_port()

    def at_usual_port(self) -> "CacheSettings":
        """With its protocol's port, if the address has port 0."""
        if isinstance(self.address, Path):
            return self
        return replace(
            self, address=with_port(self.address, _PORTS.get(self.protocol) or _PORTS.get(self.transport, 53))
        )

    def _check_protocol(self, location: Location, given: GivenNames) -> None:
        for name, protocols in _ONLY_FOR.items():
            if self.protocol not in protocols:
                location.only_with(given, "protocol = " + " or ".join(f'"{each}"' for each in protocols), name)
        if self.protocol == "rndc" and "key" not in given:
            location.report('rndc needs a "key"')
        if isinstance(self.address, Path):
            if self.protocol != "unbound":
                location.report('only protocol = "unbound" can use a socket; give an IP address', "address")
            location.only_with(given, "an IP address", "source", *_TLS)
            return
        location.together(given, "tls_cert", "tls_key")
        if self.protocol == "unbound":
            location.needs(given, "tls_ca", "tls_cert")
            location.needs(given, "tls_name", "tls_cert")
        elif self.transport not in ("tls", "https") and _is_good(location, "transport"):
            location.only_with(given, 'transport = "tls" or "https"', *_TLS)
