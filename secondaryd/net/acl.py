"""Access lists: who may do something, by address, TSIG key or client certificate."""

import ipaddress
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from secondaryd.net.address import Network, interface_of, unscoped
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
        address = ipaddress.ip_address(unscoped(ip))
        address = getattr(address, "ipv4_mapped", None) or address
        key_name = key_name and key_name.lower()
        names = {name.lower().removesuffix(".") for name in client_names}
        return any(
            (rule.network is None or (address in rule.network and is_on_link(ip, _interface(rule.network))))
            and rule.key_name in (None, key_name)
            and (rule.client_name is None or rule.client_name in names)
            for rule in self.rules
        )


def _interface(network: Network) -> str:
    return interface_of(str(network.network_address))
