"""The I/O for all the zones of one primary, and the one limit that primaries share."""

from collections.abc import Awaitable
from functools import partial

import trio

from secondaryd.config.schema import Limits, Remote
from secondaryd.transfer.network import Network
from secondaryd.transfer.refresh.datagrams import DatagramChannel
from secondaryd.transfer.refresh.pool import ConnectionPool
from secondaryd.transfer.schedule import Spawn

STREAM_QUERIES = 16
UNCOMMITTED = 8 << 20  # Bytes of one primary's transfers that wait to be checked, or to share a commit
_TLS_HINT = "; it may want a client certificate that it trusts"  # In TLS 1.3 it says so only after the handshake.


class Drivers:
    """A driver for each primary. They share nothing but limits.transfers_in, past which each still has one transfer."""

    def __init__(self, network: Network, limits: Limits, spawn: Spawn) -> None:
        self.network, self.limits, self.spawn = network, limits, spawn
        self.transfers = 0
        self._by_remote: dict[Remote, PrimaryDriver] = {}
        self._last: PrimaryDriver | None = None
        self._held_back: set[ConnectionPool] = set()

    def __getitem__(self, remote: Remote) -> "PrimaryDriver":
        if self._last and self._last.remote is remote:  # Hashing all of a remote's settings is slow.
            return self._last
        if (driver := self._by_remote.get(remote)) is None:
            driver = self._by_remote[remote] = PrimaryDriver(self, remote)
        self._last = driver
        return driver

    def reconfigure(self, limits: Limits) -> None:
        """Certificates are read again, so no connection that was made with the old ones is used again."""
        self.limits, self._last = limits, None
        self.network.forget_certificates()
        for driver in self._by_remote.values():
            for pool in driver.queries, driver.transfers:
                pool.retire_connections()
                pool.dispatch_soon()
        self._by_remote = {remote: driver for remote, driver in self._by_remote.items() if driver.is_busy()}

    def shared_room(self, pool: ConnectionPool, wanted: int) -> int:
        """How many of the places that a primary wants it may take. One that comes free goes to whoever has fewest."""
        has, room = len(pool.running), self.limits.transfers_in - self.transfers
        self._held_back.discard(pool)
        if self._held_back and any(len(other.running) < has and other.is_crowded() for other in self._held_back):
            room = 0
        if room <= 0 < has and wanted > 0:
            self._held_back.add(pool)
        return min(wanted, max(room, 0 if has else 1))

    def count_transfers(self, change: int) -> None:
        self.transfers += change
        if change < 0 and self._held_back:
            self._held_back = {pool for pool in self._held_back if pool.is_crowded()}
            for pool in self._held_back:
                pool.dispatch_soon()


class PrimaryDriver:
    """Queries and transfers have separate connections, so that no renewal waits behind a transfer."""

    def __init__(self, drivers: Drivers, remote: Remote) -> None:
        network, spawn, hint = drivers.network, drivers.spawn, _TLS_HINT * remote.tls
        self.remote, self.spawn, self._drivers = remote, spawn, drivers
        self.last_success = {kind: f"{kind} from {remote.name}" for kind in ("AXFR", "IXFR")}
        self.last_success["SOA"] = f"SOA check with {remote.name}"
        self.datagrams = DatagramChannel(
            partial(network.open_datagrams, remote), lambda: drivers.limits.query_timeout, spawn
        )
        self._quota = _TransferQuota(drivers)

        def connect() -> Awaitable[trio.abc.Stream]:
            return network.connect(remote, drivers.limits.query_timeout)

        self.queries = ConnectionPool(connect, _QueryQuota(), spawn, hint)
        self.transfers = ConnectionPool(connect, self._quota, spawn, hint)

    def limits(self) -> Limits:
        return self._drivers.limits

    def is_busy(self) -> bool:
        return self._quota.uncommitted > 0 or any(
            one.is_busy() for one in (self.datagrams, self.queries, self.transfers)
        )

    def count_uncommitted(self, change: int) -> None:
        was_full = self._quota.uncommitted >= UNCOMMITTED
        self._quota.uncommitted += change
        if was_full and self._quota.uncommitted < UNCOMMITTED:
            self.transfers.dispatch_soon()


class _QueryQuota:
    def width(self) -> int:
        return STREAM_QUERIES

    def room(self, pool: ConnectionPool) -> int:
        return STREAM_QUERIES - len(pool.running)

    def count(self, change: int) -> None:
        """No other primary is concerned."""


class _TransferQuota:
    def __init__(self, drivers: Drivers) -> None:
        self._drivers = drivers
        self.uncommitted = 0

    def width(self) -> int:
        return self._drivers.limits.transfers_in_per_primary

    def room(self, pool: ConnectionPool) -> int:
        return self._drivers.shared_room(
            pool, self.width() - len(pool.running) if self.uncommitted < UNCOMMITTED else 0
        )

    def count(self, change: int) -> None:
        self._drivers.count_transfers(change)
