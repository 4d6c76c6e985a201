"""Address prefixes on packed addresses, quick enough to ask per packet."""


class Prefixes:
    """Each prefix is a network address of 4 or 16 bytes, and a length in bits."""

    def __init__(self, prefixes: tuple[tuple[bytes, int], ...]) -> None:
        self._prefixes = prefixes

    def contains(self, address: bytes) -> bool:
        for network, bits in self._prefixes:
            if len(network) == len(address):
                i = 0
                while 8 * i < bits and masked(address, i, bits) == network[i]:
                    i += 1
                if 8 * i >= bits:
                    return True
        return False


def masked(address: bytes, index: int, bits: int) -> int:
    """One byte of an address that is cut to its first `bits`."""
    return address[index] & 0xFF00 >> max(0, min(8, bits - 8 * index))
