"""Response rate limiting: a bound on like responses to one network, so that forged queries amplify nothing."""

from typing import NamedTuple

from secondaryd.net.prefixes import Prefixes, masked
from secondaryd.wire.siphash import SipHash

SLOTS = 1 << 18
_COUNT = 0xFFFFFF


class RateRule(NamedTuple):
    per_second: int
    slip: int = 2
    ipv4_prefix: int = 24
    ipv6_prefix: int = 56
    exempt: tuple[tuple[bytes, int], ...] = ()


class RateLimiter:
    """Counts in a fixed table of 64-bit slots, which all workers share without a lock.

    A slot holds a mark for one flow in one second, and a count. A race or a collision only lets a response through.
    """

    def __init__(self, rule: RateRule, secret: bytes, table: memoryview) -> None:
        self._per_second, self._slip, self._ipv4_prefix, self._ipv6_prefix, exempt = rule
        self._exempt = Prefixes(exempt)
        self._hash = SipHash(secret)
        self._table = table
        self._input = bytearray(20 + 4 + 8 + 255)
        self.slips = False

    def allows(self, source: bytes, kind: int, name: bytes, at: int, second: int) -> bool:
        """Count a response of some `kind` about `name[at:]`. If not allowed, `slips` says to send it truncated."""
        if self._exempt.contains(source):
            return True
        digest = self._hash.of(self._input, self._describe(source, kind, name, at, second))
        slot = digest % len(self._table)
        mark = digest >> 25 << 24
        held = self._table[slot]
        count = (held & _COUNT) + 1 if held >> 24 << 24 == mark else 1
        self._table[slot] = mark | min(count, _COUNT)
        over = count - self._per_second
        self.slips = over > 0 and self._slip > 0 and over % self._slip == 0
        return over <= 0

    def _describe(self, source: bytes, kind: int, name: bytes, at: int, second: int) -> int:
        bits = self._ipv4_prefix if len(source) == 4 else self._ipv6_prefix
        size = len(source)
        for i in range(size):
            self._input[i] = masked(source, i, bits) if i < 16 else source[i]  # Each link counts apart.
        for i in range(4):
            self._input[size + i] = kind >> 8 * i & 0xFF
            self._input[size + 4 + i] = second >> 8 * i & 0xFF
        size += 8
        for i in range(at, len(name)):
            self._input[size] = name[i]
            size += 1
        return size
