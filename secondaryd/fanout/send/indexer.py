"""Keeps the alias index in step with the store, for the zones that need it."""

from collections.abc import Callable
from itertools import chain

import trio

from secondaryd import log
from secondaryd.content.change import Change
from secondaryd.fanout.drivers.base import FlushBatch, KnownZones
from secondaryd.fanout.plan.aliases import AliasIndex, IndexFull
from secondaryd.fanout.plan.flush import Flush, whole_zone
from secondaryd.runtime.pace import Pace
from secondaryd.store.errors import NoVersion, StoreError
from secondaryd.store.store import Store
from secondaryd.wire.name import ancestors

READING_WAIT = 2.0  # How long a flush waits for zones that are being read.


class Indexer:
    """Zones are read one at a time, in slices. Until a zone is ready, a change to it flushes it whole."""

    def __init__(self, store: Store) -> None:
        self._store, self._index = store, AliasIndex()
        self._tracked: dict[bytes, bool] = {}  # The value says whether additional sections matter too.
        self._ready: set[bytes] = set()
        self._left_out: set[bytes] = set()
        self._unread: dict[bytes, None] = {}
        self._reading: bytes | None = None
        self._touched: set[bytes] = set()  # Names that changed during the reading, whose snapshot is out of date.
        self._work, self._idle = trio.Event(), trio.Event()

    def track(self, origin: bytes, *, additional: bool = False) -> None:
        if self._tracked.get(origin) != additional:
            self._tracked[origin] = additional
            self._read_again(origin)

    def untrack(self, origin: bytes) -> None:
        self._tracked.pop(origin, None)
        self._drop(origin)

    def apply(self, change: Change) -> None:
        origin = change.origin
        if origin in self._tracked and not change.complete:
            self._read_again(origin)
        elif origin in self._ready or origin == self._reading:
            if origin == self._reading:
                self._touched.update(node.name for node in change.nodes)
            before = (record for node in change.nodes for record in node.before)
            after = (record for node in change.nodes for record in node.after)
            try:
                self._index.update(origin, before, after, additional=self._tracked[origin])
            except IndexFull:
                self._give_up(origin, "there are too many")

    def leading_into(
        self, batch: FlushBatch, in_reach: Callable[[bytes], bool], *, additional: bool = False
    ) -> list[Flush]:
        if batch.origin in self._tracked and batch.origin not in self._ready:
            whole = [whole_zone(batch.origin, 0)]
            return whole + self._index.leading_into(whole, in_reach)
        return self._index.leading_into(batch.flushes, in_reach, additional=additional)

    async def missing(self, wanted: Callable[[bytes], bool]) -> bytes | None:
        """One of the wanted zones that is not in the index, after a short wait for those that are being read."""
        if self._unread or self._reading:
            with trio.move_on_after(READING_WAIT):
                await self._idle.wait()
        absent = chain(self._left_out, filter(None, [self._reading]), self._unread)
        return next(filter(wanted, absent), None)

    async def run(self) -> None:
        pace = Pace()
        while True:
            await self._work.wait()
            self._work = trio.Event()
            while self._unread:
                origin, _ = self._unread.popitem()
                try:
                    await self._read(origin, pace)
                except NoVersion:
                    pass  # It is read when its first version arrives.
                except IndexFull:
                    self._give_up(origin, "there are too many")
                except StoreError as error:
                    self._give_up(origin, str(error))
                except Exception:
                    log.bug("indexing aliases", zone=origin)
                    self._drop(origin)
                self._reading, self._touched = None, set()
                await pace.rest()
            self._idle.set()
            self._idle = trio.Event()

    async def _read(self, origin: bytes, pace: Pace) -> None:
        self._reading = origin
        with self._store.snapshot(origin) as snapshot:
            for name, records in snapshot.nodes():
                if name not in self._touched:
                    self._index.update(origin, (), records, additional=self._tracked[origin])
                await pace.rest()
                if self._reading != origin:
                    return
        self._ready.add(origin)

    def _read_again(self, origin: bytes) -> None:
        self._drop(origin)
        self._unread[origin] = None
        self._work.set()

    def _give_up(self, origin: bytes, cause: str) -> None:
        log.warning("aliases not indexed, so caches of whole answers will drop the zone", zone=origin, reason=cause)
        self._drop(origin)
        self._left_out.add(origin)

    def _drop(self, origin: bytes) -> None:
        self._index.drop(origin)
        self._ready.discard(origin)
        self._left_out.discard(origin)
        self._unread.pop(origin, None)
        if self._reading == origin:
            self._reading = None


class CacheZones(KnownZones):
    """What the daemon knows of the zones that list one cache."""

    def __init__(self, indexer: Indexer, lists_cache: Callable[[bytes], bool]) -> None:
        self._indexer, self._lists_cache = indexer, lists_cache

    def holder(self, name: bytes) -> bytes | None:
        return next(filter(self._lists_cache, ancestors(name)), None)

    def aliases(self, batch: FlushBatch, *, additional: bool = False) -> list[Flush]:
        return self._indexer.leading_into(batch, self._lists_cache, additional=additional)

    async def unindexed(self, origin: bytes | None) -> bytes | None:
        return await self._indexer.missing(lambda other: other != origin and self._lists_cache(other))
