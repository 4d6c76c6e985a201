"""Sets of clients. Other servers' access lists can deny and nest; as sets they fit ours, which only allow."""

import ipaddress
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from secondaryd.net.address import Endpoint

Edges = frozenset[int]  # The addresses, as numbers, at which a set begins or stops. IPv6 follows IPv4.
_IPV6 = 1 << 32
_EVERYWHERE = frozenset((0, _IPV6 + (1 << 128)))
_MAPPED = ipaddress.IPv6Network("::ffff:0:0/96")
_Logic = Callable[[bool, bool], bool]


@dataclass(frozen=True)
class Clients:
    """The addresses from which a request is in the set: for each of some keys, and for all `others`."""

    others: Edges = frozenset()
    keyed: tuple[tuple[str, Edges], ...] = ()

    @staticmethod
    def at(text: str) -> "Clients":
        """An address, a prefix (also 10/8 or a&mask) or a range a-b. Raises ValueError."""
        if "%" in text:
            raise ValueError("an address with an interface cannot be carried over")
        first, dash, last = text.partition("-")
        if not dash:
            host, slash, length = text.replace("&", "/").partition("/")
            host += ".0" * (3 - host.count(".")) if slash and ":" not in host else ""
            length = _mask_length(length) if "&" in text else length
            network = ipaddress.ip_network(host + slash + length, strict=False)
            first, last = str(network[0]), str(network[-1])
        if _number(first) > _number(last) or (":" in first) != (":" in last):
            raise ValueError("the range runs backwards, or from IPv4 to IPv6")
        return Clients(frozenset((_number(first), _number(last) + 1)))

    @staticmethod
    def with_key(name: str) -> "Clients":
        return Clients(keyed=((name, _EVERYWHERE),))

    def __or__(self, other: "Clients") -> "Clients":
        return self._combine(other, lambda a, b: a or b)

    def __and__(self, other: "Clients") -> "Clients":
        return self._combine(other, lambda a, b: a and b)

    def __sub__(self, other: "Clients") -> "Clients":
        return self._combine(other, lambda a, b: a and not b)

    def _combine(self, other: "Clients", logic: _Logic) -> "Clients":
        ours, theirs = dict(self.keyed), dict(other.keyed)
        keyed = [
            (key, _merge(ours.get(key, self.others), theirs.get(key, other.others), logic)) for key in ours | theirs
        ]
        return Clients(_merge(self.others, other.others, logic), tuple(keyed))

    def unsigned(self) -> "Clients":
        """Everybody at the addresses from which an unsigned request is in the set."""
        return Clients(self.others)

    def is_empty(self) -> bool:
        return not self.others and not any(edges for _, edges in self.keyed)

    def has(self, host: str) -> bool:
        """Whether an unsigned request from there is in the set."""
        number = _number(host.partition("%")[0])
        return sum(edge <= number for edge in self.others) % 2 == 1

    def covers(self, own: Endpoint) -> bool:
        """Whether the set has every address that listening there would serve."""
        return (Clients.at(own.host.partition("%")[0] + "/0" * own.is_wildcard) - self).is_empty()

    def prefixes(self) -> list[str]:
        """Of the addresses alone."""
        return _prefixes(self.others)

    def rules(self) -> tuple[list[str], bool]:
        """Our rules, and whether they are exact. They never allow more than the set does."""
        common = self.others
        for _, edges in self.keyed:
            common = _merge(common, edges, lambda a, b: a and b)
        rules = ["any"] if common == _EVERYWHERE else _prefixes(common)
        for key, edges in self.keyed:
            if extra := _merge(edges, common, lambda a, b: a and not b):
                rules += [f"key:{key}"] if edges == _EVERYWHERE else [f"{one} key:{key}" for one in _prefixes(extra)]
        return rules, common == self.others


NOBODY, EVERYBODY = Clients(), Clients(_EVERYWHERE)


def first_match(entries: Iterable[tuple[bool, Clients]]) -> Clients:
    """Who is allowed by a list in which the first entry that matches decides."""
    allowed = denied = NOBODY
    for allows, clients in entries:
        if allows:
            allowed |= clients - denied
        else:
            denied |= clients
    return allowed


def _number(text: str) -> int:
    address = ipaddress.ip_address(text)
    return int(address) + _IPV6 * (address.version == 6)


def _mask_length(mask: str) -> str:
    address = ipaddress.ip_address(mask)
    bits = f"{int(address):0{address.max_prefixlen}b}"
    if "01" in bits:
        raise ValueError(f"the mask {mask} is not that of a prefix")
    return str(bits.count("1"))


def _merge(first: Edges, second: Edges, logic: _Logic) -> Edges:
    edges: list[int] = []
    in_first = in_second = False
    for edge in sorted(first | second):
        in_first, in_second = in_first ^ (edge in first), in_second ^ (edge in second)
        if logic(in_first, in_second) != len(edges) % 2:
            edges.append(edge)
    return frozenset(edges)


def _prefixes(edges: Edges) -> list[str]:
    """To the other servers an IPv4-mapped address matches no IPv4 client. To us it would, so it is dropped."""
    networks: list[ipaddress.IPv4Network | ipaddress.IPv6Network] = []
    for start, stop in list(pairwise(sorted(edges)))[::2]:
        if start < _IPV6:
            ipv4 = ipaddress.IPv4Address
            networks += ipaddress.summarize_address_range(ipv4(start), ipv4(min(stop, _IPV6) - 1))
        if stop > _IPV6:
            ipv6 = ipaddress.IPv6Address
            networks += ipaddress.summarize_address_range(ipv6(max(start - _IPV6, 0)), ipv6(stop - _IPV6 - 1))
    networks = [one for one in networks if not (isinstance(one, ipaddress.IPv6Network) and one.subnet_of(_MAPPED))]
    return [str(network[0] if network.num_addresses == 1 else network) for network in networks]
