"""Small writes to outboxes that nobody waits for, as when a reload gives a zone a cache or takes one away."""

from collections.abc import Callable, Iterable
from functools import partial

import trio

from secondaryd.fanout.delivery import ERROR_PAUSE
from secondaryd.fanout.outbox import Outbox
from secondaryd.store.database import Txn
from secondaryd.store.errors import StoreError
from secondaryd.store.store import Store

AT_ONCE = 64


class Upkeep:
    """Gives an outbox to each cache and zone that `is_wanted`, and discards the outbox of any other."""

    def __init__(self, store: Store, is_wanted: Callable[[str, bytes], bool]) -> None:
        self._store, self._is_wanted = store, is_wanted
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
                    await self._store.write(partial(self._update, some))
                    await trio.lowlevel.checkpoint()
                except StoreError:
                    self._waiting.update(some)
                    await trio.sleep(ERROR_PAUSE)
            await self._has_work.wait()

    def _update(self, outboxes: list[tuple[str, bytes]], txn: Txn) -> None:
        for cache, origin in outboxes:
            if not self._is_wanted(cache, origin):
                Outbox(txn, cache, origin).discard()
            elif header := txn.header(origin):
                Outbox(txn, cache, origin).create(header.soa_record)
