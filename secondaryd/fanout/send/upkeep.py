"""Small writes to outboxes that nobody waits for, as when a reload gives a zone a cache or takes one away."""

from collections.abc import Callable, Iterable
from functools import partial

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.outbox.queueing import queue_missed
from secondaryd.fanout.outbox.stored import Outbox
from secondaryd.fanout.send.delivery import ERROR_PAUSE
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store

AT_ONCE = 64


class Upkeep:
    """Brings up to date the outbox of each zone and cache for which `wanted` gives settings, and discards any other.

    `resume` is called with each zone for which that has queued a flush.
    """

    def __init__(
        self, store: Store, wanted: Callable[[str, bytes], CacheSettings | None], resume: Callable[[bytes], None]
    ) -> None:
        self._store, self._wanted, self._resume = store, wanted, resume
        self._waiting: set[tuple[str, bytes]] = set()
        self._has_work = trio.Event()

    def review(self, outboxes: Iterable[tuple[str, bytes]]) -> None:
        self._waiting.update(outboxes)
        self._has_work.set()

    async def run(self) -> None:
        while True:
            self._has_work = trio.Event()
            while some := [self._waiting.pop() for _ in range(min(AT_ONCE, len(self._waiting)))]:
                try:
                    for origin in await self._store.write(partial(self._update, some)):
                        self._resume(origin)
                    await trio.lowlevel.checkpoint()
                except StoreError:
                    self._waiting.update(some)
                    await trio.sleep(ERROR_PAUSE)
            await self._has_work.wait()

    def _update(self, outboxes: list[tuple[str, bytes]], txn: Txn) -> set[bytes]:
        queued = set()
        for name, origin in outboxes:
            if (cache := self._wanted(name, origin)) is None:
                Outbox(txn, name, origin).discard()
            elif queue_missed(txn, cache, origin, self._store.now()):
                queued.add(origin)
        return queued
