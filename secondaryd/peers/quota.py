"""How many requests a peer may have under way. No I/O."""

from typing import Protocol

from secondaryd.config.schema import Limits

STREAM_QUERIES = 16
UNCOMMITTED = 8 << 20  # Bytes of one peer's transfers that wait to be checked, or to share a commit


class QuotaUser(Protocol):
    """A pool of connections, as a quota sees it."""

    def under_way(self) -> int: ...
    def is_crowded(self) -> bool: ...
    def dispatch_soon(self) -> None: ...


class Quota(Protocol):
    def width(self) -> int:
        """The most requests that can be under way, if no other peer has any."""

    def room(self, pool: QuotaUser) -> int:
        """How many more may start now."""

    def has_rival(self, pool: QuotaUser) -> bool:
        """Whether another peer waits for a place that this one could take."""

    def count(self, change: int) -> None:
        """That many requests have started, or if it is negative, ended."""


def places_for(running: int, free: int) -> int:
    """The shared places that a peer may take. One that has no transfer gets one, so that no other can shut it out."""
    return max(free, 0 if running else 1)


class SharedTransfers:
    """limits.transfers_in, which is the one limit that peers share. A place goes to the peer that has fewest."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.running = 0
        self._held_back: dict[QuotaUser, None] = {}

    def room(self, pool: QuotaUser, wanted: int) -> int:
        running = pool.under_way()
        free = self.limits.transfers_in - self.running
        self._held_back.pop(pool, None)
        if self._held_back and any(other.under_way() < running and other.is_crowded() for other in self._held_back):
            free = 0
        places = places_for(running, free)
        if places <= 0 < wanted:
            self._held_back[pool] = None
        return min(wanted, places)

    def has_rival(self, pool: QuotaUser) -> bool:
        return len(self._held_back) > (pool in self._held_back)

    def count(self, change: int) -> None:
        self.running += change
        if change < 0 and self._held_back:
            self._held_back = {pool: None for pool in self._held_back if pool.is_crowded()}
            for pool in self._held_back:
                pool.dispatch_soon()


class TransferQuota:
    """One peer's transfers. `uncommitted` counts the bytes that have come and are still held in memory."""

    def __init__(self, shared: SharedTransfers) -> None:
        self._shared = shared
        self.uncommitted = 0

    def is_full(self) -> bool:
        return self.uncommitted >= UNCOMMITTED

    def width(self) -> int:
        return self._shared.limits.transfers_in_per_primary

    def room(self, pool: QuotaUser) -> int:
        wanted = 0 if self.is_full() else self.width() - pool.under_way()
        return self._shared.room(pool, wanted)

    def has_rival(self, pool: QuotaUser) -> bool:
        return self._shared.has_rival(pool)

    def count(self, change: int) -> None:
        self._shared.count(change)


class QueryQuota:
    """One peer's SOA queries over TCP or TLS."""

    def width(self) -> int:
        return STREAM_QUERIES

    def room(self, pool: QuotaUser) -> int:
        return STREAM_QUERIES - pool.under_way()

    def has_rival(self, pool: QuotaUser) -> bool:
        return False

    def count(self, change: int) -> None:
        """No other peer is concerned."""
