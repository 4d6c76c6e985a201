"""Keeps the alias index in step with the store, for the zones that need it."""

from collections.abc import Callable

import trio

from secondaryd import log
from secondaryd.fanout.aliases import AliasIndex, IndexFull
from secondaryd.fanout.flush import Flush, whole_zone
from secondaryd.pace import Pace
from secondaryd.store.errors import StoreError
from secondaryd.store.store import Store
from secondaryd.zone.change import Change


class Indexer:
    """Zones are read one at a time, in slices. Until a zone is ready, a change to it flushes it whole."""

    def __init__(self, store: Store) -> None:
        self._store, self._index = store, AliasIndex()
        self._tracked: set[bytes] = set()
        self._ready: set[bytes] = set()
        self._unread: dict[bytes, None] = {}
        self._reading: bytes | None = None
        self._touched: set[bytes] = set()  # Names that changed during the reading, whose snapshot is out of date.
        self._work = trio.Event()

    def track(self, origin: bytes) -> None:
        if origin not in self._tracked:
            self._tracked.add(origin)
            self._read_again(origin)

    def untrack(self, origin: bytes) -> None:
        self._tracked.discard(origin)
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
                self._index.update(origin, before, after)
            except IndexFull:
                self._give_up(origin, "there are too many")

    def leading_into(self, origin: bytes, flushes: list[Flush], in_reach: Callable[[bytes], bool]) -> list[bytes]:
        if origin in self._tracked and origin not in self._ready:
            return [origin, *self._index.leading_into([whole_zone(origin, 0)], in_reach)]
        return self._index.leading_into(flushes, in_reach)

    async def run(self) -> None:
        pace = Pace()
        while True:
            await self._work.wait()
            self._work = trio.Event()
            while self._unread:
                origin, _ = self._unread.popitem()
                try:
                    await self._read(origin, pace)
                except LookupError:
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

    async def _read(self, origin: bytes, pace: Pace) -> None:
        self._reading = origin
        with self._store.snapshot(origin) as snapshot:
            for name, records in snapshot.nodes():
                if name not in self._touched:
                    self._index.update(origin, (), records)
                await pace.rest()
                if self._reading != origin:
                    return
        self._ready.add(origin)

    def _read_again(self, origin: bytes) -> None:
        self._drop(origin)
        self._unread[origin] = None
        self._work.set()

    def _give_up(self, origin: bytes, cause: str) -> None:
        log.warning("aliases not indexed, so PowerDNS Recursor will drop the whole zone", zone=origin, reason=cause)
        self._drop(origin)

    def _drop(self, origin: bytes) -> None:
        self._index.drop(origin)
        self._ready.discard(origin)
        self._unread.pop(origin, None)
        if self._reading == origin:
            self._reading = None
