"""Keeps a flood from strangers away from the main process, so that the servers that we work with get through."""

from zlib import crc32

from secondaryd.net.ratelimit import Buckets

TABLE_BYTES = 128 << 10
FROM_ONE = 100  # Datagrams a second, and twice as many at once
FROM_ALL = 1000


class KnownHosts:
    """A set of addresses, in memory that main writes and the workers read. Rarely, it has one that was never added."""

    def __init__(self, memory: memoryview, secret: bytes) -> None:
        self._bits = memory
        self._salt = crc32(secret)

    def add(self, host: bytes) -> None:
        bit = self._bit_for(host)
        self._bits[bit >> 3] |= 1 << (bit & 7)

    def __contains__(self, host: bytes) -> bool:
        bit = self._bit_for(host)
        return bool(self._bits[bit >> 3] >> (bit & 7) & 1)

    def _bit_for(self, host: bytes) -> int:
        return crc32(host[:16], self._salt) * 0x9E3779B1 >> 12 & 8 * TABLE_BYTES - 1


class StrangerLimit:
    """One worker's limit on the datagrams that it passes to main."""

    def __init__(self, known: KnownHosts) -> None:
        self._known = known
        self._each = Buckets(FROM_ONE, 2 * FROM_ONE)
        self._all = Buckets(FROM_ALL, 2 * FROM_ALL)

    def admits(self, host: bytes, now: float) -> bool:
        return host in self._known or (self._each.spend(host, now) and self._all.spend(None, now))
