"""Where the resolver's process begins. It is given the same read-only view of the store that a worker has."""

import socket
import time
from functools import cache, partial
from typing import NamedTuple

from secondaryd.answer.codes import FOR_MAIN
from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.net.hosts import pack_ip
from secondaryd.resolver import child
from secondaryd.resolver.secondary import Asker, Secondary
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.readers import ReaderTable
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.name import ancestors
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.tap import Tap


class Inherited(NamedTuple):
    """`shared`, `readers` and `traffic` are descriptors, and `row` is the resolver's row in the shared counters."""

    state_dir: str
    clock_offset: float
    shared: int
    row: int
    readers: int
    traffic: int


class StoreZones:
    """The served zones, through the responder that workers use. What it answers is not counted as their traffic."""

    def __init__(self, inherited: Inherited, shared: SharedCounters) -> None:
        table = ReaderTable(inherited.readers)
        self._database = Database(
            inherited.state_dir, readonly=True, check_length=False, leases=shared.leases, table=table
        )
        self._offset = inherited.clock_offset
        self._commits = shared.commits
        self._seen: int | None = None
        self._txn: Txn
        self._responder = Responder(Policy())

    def catch_up(self) -> int:
        commits = self._commits[0]
        if commits != self._seen:
            self._txn = self._database.read() if self._seen is None else self._database.advance(self._txn)
            self._responder.read_from(self._txn)
            self._seen = commits
        return commits

    def release(self) -> None:
        if self._seen is not None:
            self._txn.close()
            self._seen = None

    def origin_of(self, name: bytes) -> bytes | None:
        return next((above for above in ancestors(name) if self._txn.zones.get(above) is not None), None)

    def answer(self, query: bytes, asker: Asker) -> bytes:
        client = asker.client
        self._responder.set_time(time.clock_gettime(time.CLOCK_BOOTTIME) + self._offset, time.time())
        size = self._responder.respond(query, pack_ip(client.host), True, False, (asker.key_name, client.names))
        assert size and size != FOR_MAIN
        return self._responder.writer.to_bytes()


def _attach(fields: tuple[str, float, int, int, int, int]) -> Secondary:
    inherited = Inherited(*fields)
    shared = SharedCounters(inherited.shared)
    traffic = socket.socket(fileno=inherited.traffic)
    traffic.setblocking(False)
    tap = Tap(traffic, shared.row(inherited.row))
    return Secondary(cache(partial(StoreZones, inherited, shared)), tap, shared.tapping)


def main() -> None:
    child.main(_attach)
