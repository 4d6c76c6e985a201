"""Commits. They need no event loop, so workers can start before one is loaded."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import lmdb

from secondaryd.store.clock import Clock, ClockReading
from secondaryd.store.data.keys import ID_SIZE
from secondaryd.store.errors import DamagedStore, StoreError, StoreLost
from secondaryd.store.lmdb.database import FORMAT, Database
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.migration import migrate

T = TypeVar("T")


class Committer:
    """`announce` is called after each commit, before anything else learns of it."""

    def __init__(self, database: Database, clock: Clock, announce: Callable[[], None] = lambda: None) -> None:
        self.database, self.clock, self.announce = database, clock, announce
        with database.read() as txn:
            self._last_id = txn.number(b"last-id")
            _resume(clock, txn)
        if self._last_id.bit_length() >= 8 * ID_SIZE:
            raise DamagedStore(str(database.path), "its last id is out of range")
        if database.format < FORMAT:
            try:
                self.commit(migrate)
            except StoreError as error:
                if type(error) is not StoreError:
                    raise
                raise StoreError(f"{error}; it must be writable to be migrated from format {database.format}") from None

    def new_id(self) -> int:
        """For a version, a generation or a journal step."""
        self._last_id += 1
        return self._last_id

    def commit(self, job: Callable[[Txn], T]) -> T:
        while True:
            with self.attempt(), self.database.writing() as txn:
                return self.fill(txn, job)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Surrounds one write. If the map was full, that is mended and nothing is raised: write again."""
        self.database.prepare_to_write()
        try:
            yield
        except lmdb.MapFullError:
            self.database.grow()
        except StoreLost:
            raise
        except StoreError as error:
            self.database.recover(error)
            raise
        else:
            self.announce()

    def fill(self, txn: Txn, job: Callable[[Txn], T]) -> T:
        """Run a job, and add what every commit holds."""
        result = job(txn)
        txn.set_number(b"last-id", self._last_id)
        txn.meta.put(b"clock", self.clock.reading().to_bytes())
        return result


def stored_clock(txn: Txn) -> Clock:
    """The store's clock, as a daemon that started now would have it."""
    _resume(clock := Clock(), txn)
    return clock


def _resume(clock: Clock, txn: Txn) -> None:
    if last := txn.meta.get(b"clock"):
        clock.resume(ClockReading.from_bytes(last))


def server_secret(committer: Committer) -> bytes:
    """Sixteen random bytes that last as long as the store."""
    with committer.database.read() as txn:
        secret = txn.meta.get(b"secret")
    if secret is None:
        secret = fresh = os.urandom(16)
        committer.commit(lambda txn: txn.meta.put(b"secret", fresh))
    return secret
