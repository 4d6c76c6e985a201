"""Following the serials of a zone's other authoritative servers.

A cache that is flushed while one of them lags can fetch the old data straight back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.remotes import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import NotListening
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import SerialReply, question, serial_in
from secondaryd.wire.constants import SOA
from secondaryd.wire.fleet import Word
from secondaryd.wire.record import Soa
from secondaryd.wire.serial import is_newer

SHORTEST_PAUSE, LONGEST_PAUSE = 0.005, 30.0


class Obeyed(NamedTuple):
    """The word that a zone obeys, and the digest of the version that it serves."""

    word: Word
    digest: int


class WatchedServer:
    """Another authoritative server of a zone."""

    def __init__(self, remote: Remote, peers: Peers) -> None:
        self.name = remote.name
        self.peer = peers.at(remote.address)
        self._remote = remote
        self._peers = peers

    async def ask(self, origin: bytes, *, edns: bool) -> list[SerialReply]:
        """A reply from each address where something listens, or none if any of them does not say."""
        remotes = [self._remote]
        if self._remote.address.is_named:
            remotes = self._remote.at_each((await self._peers.names.addresses(self._remote.address.host)).hosts)
        replies = []
        for remote in remotes:
            link = self._peers.link(Route.for_queries(remote))
            try:
                reply = await self._peers.at(remote.address).ask(question(origin, SOA, edns=edns), link, remote.key)
                replies.append(serial_in(reply, origin, 0.0))
            except NotListening:
                continue
            except SecondarydError:
                return []
        return replies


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
        self._obeyed: Obeyed | None = None

    def expect(self, soa: Soa, obeyed: Obeyed | None, nursery: trio.Nursery, *, rewound: bool) -> None:
        """Follow each server until it has this version. `rewound`: our serial has gone back.

        Under a word, what a server showed before our latest change says nothing of what it has now.
        """
        if soa == self._wanted and obeyed == self._obeyed:
            return
        is_reset = obeyed != self._obeyed
        self._obeyed = obeyed
        self._wanted, self._wanted_at, self._rewound = soa, self._now(), rewound
        for seen in self._serials:
            seen.pause.cancel()
            seen.serial = None if is_reset else self._believed(seen.serial)
            if not seen.polling and seen.lacks(soa.serial):
                seen.polling = True
                seen.stuck_since = self._now()
                seen.server.peer.stalled_since = min(seen.server.peer.stalled_since, seen.stuck_since)
                nursery.start_soon(self._poll, seen)

    def has_servers(self) -> bool:
        return bool(self._serials)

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

    async def _ask(self, server: WatchedServer) -> int | None:
        """The oldest serial at any of its addresses."""
        obeyed = self._obeyed
        oldest = None
        for reply in await server.ask(self._origin, edns=obeyed is not None):
            if obeyed != self._obeyed or self._believed(reply.serial) is None or self._may_be_undone(reply):
                return None
            if oldest is None or is_newer(oldest, reply.serial):
                oldest = reply.serial
        return oldest

    def _may_be_undone(self, reply: SerialReply) -> bool:
        """Whether it may stand for a version that was rolled back, or give way to one before the server hears."""
        if self._obeyed is None or self._wanted is None:
            return False
        word, digest = self._obeyed
        if word.is_rollback:
            return reply.fleet.may_yet_hear(word) or not word.is_restored_in(reply.serial, reply.fleet.digest)
        is_rolled_back = reply.fleet.word is not None and reply.fleet.word.is_rollback
        if is_newer(reply.serial, word.undone) and not is_rolled_back:
            return False
        return not word.is_followed_in(reply.serial, reply.fleet, self._wanted.serial, digest)

    async def _poll(self, seen: _ServerSerial) -> None:
        try:
            while self._is_awaited(seen):
                seen.pause = trio.CancelScope()
                serial = await self._ask(seen.server)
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
