"""Address prefixes on packed addresses, quick enough to ask per packet."""

from collections.abc import Iterable

from secondaryd.net.address import Network, interface_of
from secondaryd.net.hosts import interface_index


class Prefixes:
    """Each prefix is a network address of 4 or 16 bytes, then any interface's name; and a length in bits."""

    def __init__(self, prefixes: tuple[tuple[bytes, int], ...]) -> None:
        self._prefixes = prefixes

    def contains(self, address: bytes) -> bool:
        for network, bits in self._prefixes:
            if (len(network) == 4) == (len(address) == 4):
                i = 0
                while 8 * i < bits and masked(address, i, bits) == network[i]:
                    i += 1
                if 8 * i >= bits and (len(network) <= 16 or _is_on_link(address, network[16:])):
                    return True
        return False


def pack_networks(networks: Iterable[Network]) -> tuple[tuple[bytes, int], ...]:
    """The argument of `Prefixes`."""
    return tuple(
        (network.network_address.packed + interface_of(str(network.network_address)).encode(), network.prefixlen)
        for network in networks
    )


def _is_on_link(address: bytes, interface: bytes) -> bool:
    """The name is looked up each time, since an interface that is made again gets another index."""
    return 0 != int.from_bytes(address[16:], "big") == interface_index(interface.decode())


def masked(address: bytes, index: int, bits: int) -> int:
    """One byte of an address that is cut to its first `bits`."""
    return address[index] & 0xFF00 >> max(0, min(8, bits - 8 * index))
