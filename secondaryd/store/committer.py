"""Commits, and the list of zones. None of it needs an event loop, so workers can start before one is loaded."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import lmdb

from secondaryd.store import journal
from secondaryd.store.clock import Clock, ClockReading
from secondaryd.store.database import Database, Txn
from secondaryd.store.fingerprints import FILES
from secondaryd.store.header import FOREVER
from secondaryd.store.keys import id_prefix
from secondaryd.wire.name import label_count

T = TypeVar("T")


class Committer:
    """`announce` is called after each commit, before anything else learns of it."""

    def __init__(self, database: Database, clock: Clock, announce: Callable[[], None] = lambda: None) -> None:
        self.database, self.clock, self._announce = database, clock, announce
        database.forget_dead_readers()
        with database.read() as txn:
            self._last_id = txn.number(b"last-id")
            if last := txn.meta.get(b"clock"):
                clock.resume(ClockReading.from_bytes(last))

    def new_id(self) -> int:
        """For a generation or a journal step."""
        self._last_id += 1
        return self._last_id

    def commit(self, job: Callable[[Txn], T]) -> T:
        while True:
            try:
                with self.database.writing() as txn:
                    result = job(txn)
                    txn.set_number(b"last-id", self._last_id)
                    txn.meta.put(b"clock", self.clock.reading().to_bytes())
            except lmdb.MapFullError:
                self.database.grow()
            else:
                self._announce()
                return result


def enrol(txn: Txn, zones: Mapping[bytes, bool], now: float) -> None:
    """List zones as ours; the value says whether each is a primary zone. One that no longer is starts to age."""
    depths = txn.number(b"depths")
    for origin, is_primary in zones.items():
        depths |= 1 << label_count(origin)
        if txn.zones.get(origin) is None:
            txn.zones.put(origin, b"")
        elif not is_primary and (header := txn.header(origin)) and header.deadline == FOREVER:
            txn.zones.put(origin, header._replace(deadline=now + header.soa.expire).to_bytes())
    txn.set_number(b"depths", depths)


def drop(txn: Txn, origins: Iterable[bytes]) -> None:
    """Stop serving zones, and give their data to the sweeper."""
    for origin in origins:
        if header := txn.header(origin):
            txn.garbage.put(id_prefix(header.generation), b"")
        journal.erase(txn, origin)
        txn.table(FILES).delete(origin)
        txn.zones.delete(origin)


def server_secret(txn: Txn) -> bytes:
    """Sixteen random bytes that last as long as the store."""
    if (secret := txn.meta.get(b"secret")) is None:
        txn.meta.put(b"secret", secret := os.urandom(16))
    return secret
