"""Following the serials of a zone's other authoritative servers.

A cache that is flushed while one of them lags can fetch the old data straight back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from secondaryd import log
from secondaryd.config.remotes import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import NotListening
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import question, serial_in
from secondaryd.wire.constants import SOA
from secondaryd.wire.record import Soa
from secondaryd.wire.serial import is_newer

SHORTEST_PAUSE, LONGEST_PAUSE = 0.005, 30.0


class WatchedServer:
    """Another authoritative server of a zone."""

    def __init__(self, remote: Remote, peers: Peers) -> None:
        self.name = remote.name
        self.peer = peers.at(remote.address)
        self._remote = remote
        self._peers = peers

    async def serial(self, origin: bytes) -> int | None:
        """None if it does not say. For a host name it is the oldest at any address where something listens."""
        remotes = [self._remote]
        if self._remote.address.is_named:
            remotes = self._remote.at_each((await self._peers.names.addresses(self._remote.address.host)).hosts)
        oldest = None
        for remote in remotes:
            link = self._peers.link(Route.for_queries(remote))
            try:
                reply = await self._peers.at(remote.address).ask(question(origin, SOA, edns=False), link, remote.key)
                serial = serial_in(reply, origin, 0.0).serial
            except NotListening:
                continue
            except SecondarydError:
                return None
            if oldest is None or is_newer(oldest, serial):
                oldest = serial
        return oldest


@dataclass(slots=True)
class _ServerSerial:
    """`stuck_since`: when the server last moved, or last fell behind."""

    server: WatchedServer
    serial: int | None = None
    stuck_since: float = 0.0
    polling: bool = False
    pause: trio.CancelScope = field(default_factory=trio.CancelScope)

    def lacks(self, serial: int) -> bool:
        return self.serial is None or is_newer(serial, self.serial)


class Watch:
    """One zone's servers. They are asked only while they lag. `moved` is called whenever one gets further."""

    def __init__(
        self, origin: bytes, servers: list[WatchedServer], now: Callable[[], float], moved: Callable[[bytes], None]
    ) -> None:
        self._origin, self._now, self._moved = origin, now, moved
        self._serials = [_ServerSerial(server) for server in servers]
        self._wanted: Soa | None = None
        self._wanted_at, self._rewound = 0.0, False

    def expect(self, soa: Soa, nursery: trio.Nursery, *, rewound: bool) -> None:
        """Follow each server until it has this version. `rewound`: our serial has gone back."""
        if soa == self._wanted:
            return
        self._wanted, self._wanted_at, self._rewound = soa, self._now(), rewound
        for seen in self._serials:
            seen.pause.cancel()
            seen.serial = self._believed(seen.serial)
            if not seen.polling and seen.lacks(soa.serial):
                seen.polling = True
                seen.stuck_since = self._now()
                seen.server.peer.stalled_since = min(seen.server.peer.stalled_since, seen.stuck_since)
                nursery.start_soon(self._poll, seen)

    def laggards(self, serial: int) -> list[str]:
        return [seen.server.name for seen in self._lacking(serial)]

    def wait_until(self, serial: int, queued: float, limit: float) -> float:
        """A server that has already used up the limit, such as a dead one, delays no other change or zone."""
        stuck = [min(seen.stuck_since, seen.server.peer.stalled_since) for seen in self._lacking(serial)]
        return min(queued, max(stuck)) + limit if stuck else -math.inf

    def close(self) -> None:
        self._wanted = None
        for seen in self._serials:
            seen.pause.cancel()

    def _lacking(self, serial: int) -> list[_ServerSerial]:
        """A serial above ours is from before ours went back, and nobody will reach it."""
        if self._wanted and is_newer(serial, self._wanted.serial):
            serial = self._wanted.serial
        return [seen for seen in self._serials if seen.lacks(serial)]

    def _believed(self, serial: int | None) -> int | None:
        """After ours has gone back, a higher serial shows a server that lags."""
        if self._rewound and self._wanted and serial is not None and is_newer(serial, self._wanted.serial):
            return None
        return serial

    async def _poll(self, seen: _ServerSerial) -> None:
        try:
            while self._is_awaited(seen):
                seen.pause = trio.CancelScope()
                serial = self._believed(await seen.server.serial(self._origin))
                if serial is not None and serial != seen.serial:
                    has_moved = seen.serial is not None
                    seen.serial = serial
                    seen.stuck_since = self._now()
                    if has_moved or not self._is_awaited(seen):
                        seen.server.peer.stalled_since = math.inf
                    self._moved(self._origin)
                if self._is_awaited(seen):
                    with seen.pause:
                        await trio.sleep(min(max((self._now() - self._wanted_at) / 8, SHORTEST_PAUSE), LONGEST_PAUSE))
        except Exception:
            log.bug("waiting for a server", zone=self._origin, server=seen.server.name)
        finally:
            seen.polling = False

    def _is_awaited(self, seen: _ServerSerial) -> bool:
        """After the SOA expire time a server has either caught up or stopped answering."""
        wanted = self._wanted
        return wanted is not None and seen.lacks(wanted.serial) and self._now() < self._wanted_at + wanted.expire
