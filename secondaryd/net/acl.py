"""Access lists: who may do something, by address, TSIG key or client certificate."""

import ipaddress
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from secondaryd.net.address import Network, unscoped
from secondaryd.net.hosts import is_on_link


class Rule(NamedTuple):
    """Every condition that is given must hold. `key_name` is in wire format; both names are in lower case."""

    network: Network | None = None
    key_name: bytes | None = None
    client_name: str | None = None


@dataclass(frozen=True, slots=True)
class Acl:
    """Any one rule is enough, so the empty list allows nobody."""

    rules: tuple[Rule, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.rules)

    def allows_anybody(self) -> bool:
        """Of at least one address family."""
        return any(
            (rule.network is None or rule.network.prefixlen == 0) and rule.key_name is None and rule.client_name is None
            for rule in self.rules
        )

    def allows(self, ip: str, key_name: bytes | None = None, client_names: Collection[str] = ()) -> bool:
        """The key and the certificate must have been verified already."""
        if not self.rules:
            return False
        key_name = key_name and key_name.lower()
        for network, key, client_name in self.rules:
            is_proven = key in (None, key_name) and (client_name is None or _is_among(client_name, client_names))
            if is_proven and (network is None or _is_in(network, ip)):
                return True
        return False


def _is_among(wanted: str, names: Collection[str]) -> bool:
    return any(name.lower().removesuffix(".") == wanted for name in names)


def _is_in(network: Network, ip: str) -> bool:
    return _parsed(ip) in network and is_on_link(ip, getattr(network.network_address, "scope_id", None) or "")


@lru_cache(maxsize=1024)
def _parsed(ip: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    address = ipaddress.ip_address(unscoped(ip))
    return getattr(address, "ipv4_mapped", None) or address
