"""The [caches.NAME] tables."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from secondaryd.config.references import KeyName
from secondaryd.config.remotes import check_source, with_port
from secondaryd.config.setting import Given, Kind, Place, Section, section, setting
from secondaryd.config.values import MINUTE, Address, AnyPath, Choice, Duration, File, Host, Integer, Text, text_of
from secondaryd.net.address import Endpoint
from secondaryd.wire.tsig import Key

_PORTS = {"unbound": 8953, "rndc": 953, "tls": 853, "https": 443}


class _AddressOrSocket(Kind):
    label = "address or path"

    def read(self, value: object, place: Place) -> Endpoint | Path:
        text = text_of(value, "an address")
        return AnyPath().read(text, place) if "/" in text else Address(0).read(text, place)


@section
class Cache(Section):
    """A resolver to flush when a zone changes."""

    name: str
    address: Endpoint | Path = setting(
        _AddressOrSocket(), "The port is the protocol's usual one unless given. For Unbound, also a socket's path."
    )
    protocol: Literal["expire", "unbound", "pdns-recursor", "rndc"] = setting(
        Choice("expire", "unbound", "pdns-recursor", "rndc"), "How it is told.", "expire"
    )
    key: Key | None = setting(KeyName(), "Signs EXPIRE messages or rndc commands.", None)
    transport: Literal["udp", "tcp", "tls", "https"] = setting(
        Choice("udp", "tcp", "tls", "https"), "For EXPIRE messages. UDP falls back to TCP.", "udp"
    )
    source: str | None = setting(Host(), "Our own address to send from.", None)
    tls_name: str | None = setting(Text(), "The name that its certificate must have.", None)
    tls_ca: Path | None = setting(File(), "The authorities to trust, in PEM.", None, shown="the system's")
    tls_cert: Path | None = setting(File(), "Our client certificate, in PEM.", None)
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
    view: str | None = setting(Text(), "For rndc: the view to flush.", None, shown="all")
    timeout: float = setting(Duration(0.05, MINUTE), "How long to wait for its reply.", 2.0)
    repeat_after: float = setting(Duration(0, 10 * MINUTE), "Flush a stock resolver again after this. 0: no.", 2.0)
    max_backlog: int = setting(Integer(1, 10_000_000), "With more flushes waiting, whole zones are flushed.", 100_000)

    def settle(self, place: Place, given: Given) -> "Cache":
        place.together(given, "tls_cert", "tls_key")
        if self.protocol == "rndc" and "key" not in given:
            place.problem('rndc needs a "key"')
        if isinstance(self.address, Path):
            if self.protocol != "unbound":
                place.problem('only protocol = "unbound" can use a socket; give an IP address', "address")
            return self
        check_source(self.source, self.address, place)
        return replace(
            self, address=with_port(self.address, _PORTS.get(self.protocol) or _PORTS.get(self.transport, 53))
        )
