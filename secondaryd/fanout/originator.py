"""Fan-out as the daemon sees it: each commit fills the outbox, and a courier for each cache empties it."""

from collections.abc import Iterable
from functools import partial

import trio

from secondaryd import log
from secondaryd.config.remotes import Remote
from secondaryd.config.schema import Config
from secondaryd.config.zones import Zone
from secondaryd.errors import SecondarydError
from secondaryd.fanout import manual
from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.drivers.choose import driver_for
from secondaryd.fanout.entry import OutboxEntry
from secondaryd.fanout.flush import capped
from secondaryd.fanout.indexer import Indexer
from secondaryd.fanout.outbox import Outbox, boxes
from secondaryd.fanout.plan import needs
from secondaryd.fanout.report import cache_status
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.fanout.sender import TROUBLE_PAUSE, CacheSender, ZoneFanout
from secondaryd.fanout.watch import Watch, WatchedServer
from secondaryd.status import CacheStatus
from secondaryd.store.database import Txn
from secondaryd.store.errors import StoreError
from secondaryd.store.keys import NAMES, KeyMaker
from secondaryd.store.store import Store
from secondaryd.wire.constants import DS
from secondaryd.wire.name import ancestors, parent
from secondaryd.wire.record import Soa
from secondaryd.wire.text import name_to_text
from secondaryd.zone.change import Change

ORPHAN_AGE = 600.0  # Boxes whose zone has not been adopted this long after a start belong to a removed zone.
DISCARDS_AT_ONCE = 16


class Originator:
    """It knows a zone from `adopt`, which must be called at every start so that the stored backlog is sent."""

    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._indexer = store, Indexer(store)
        self._couriers: dict[str, CacheSender] = {}
        self._zones: dict[bytes, Zone] = {}
        self._duties: dict[bytes, ZoneFanout] = {}
        self._servers: dict[Remote, WatchedServer] = {}
        self._nursery: trio.Nursery | None = None
        self._unwanted: set[tuple[str, bytes]] = set()
        self._untidy = trio.Event()
        self.reconfigure(config)

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                for origin in self._duties:
                    self._resume(origin)
                self._nursery.start_soon(self._indexer.run)
                self._nursery.start_soon(self._discard_unwanted)
                await trio.sleep(ORPHAN_AGE)
                with self._store.read() as txn:
                    self._discard(box for box in boxes(txn) if not self._is_wanted(*box))
        finally:
            self._nursery = None

    def reconfigure(self, config: Config) -> None:
        """A cache keeps its backlog as long as it keeps its name. Key and certificate files are read afresh."""
        before, self._couriers = self._couriers, {}
        for name, cache in config.caches.items():
            driver = driver_for(cache, config.server.expire_opcode, partial(self._aliases, name))
            if name in before:
                self._couriers[name] = before.pop(name)
                self._couriers[name].reconfigure(cache, driver)
            else:
                self._couriers[name] = CacheSender(name, cache, driver, self._store, self._duties)
        for name, courier in before.items():
            for origin in list(courier.lanes):
                courier.drop(origin)
            self._discard((name, origin) for origin, duty in self._duties.items() if name in duty.caches)
        self._servers = {
            remote: server for remote, server in self._servers.items() if remote in config.remotes.values()
        }
        for origin in self._duties:
            self._index_if_needed(origin)

    def adopt(self, origin: bytes, zone: Zone) -> None:
        """Take a zone's settings, new or changed."""
        if self._zones.get(origin) == zone:
            return
        if not zone.caches:
            self.forget(origin)
            return
        self._release(origin, keeping=zone.caches)
        for remote in zone.wait_for:
            if remote not in self._servers:
                self._servers[remote] = WatchedServer(remote)
        watch = Watch(origin, [self._servers[remote] for remote in zone.wait_for], self._store.now, self._wake)
        self._zones[origin] = zone
        self._duties[origin] = ZoneFanout(zone.caches, watch, zone.wait_limit, zone.expire_signing_key)
        self._index_if_needed(origin)
        self._resume(origin)

    def forget(self, origin: bytes) -> None:
        """The zone is no longer ours. Its backlog goes."""
        self._release(origin, keeping=())
        self._zones.pop(origin, None)
        self._duties.pop(origin, None)
        self._indexer.untrack(origin)

    def record(self, txn: Txn, zone: Zone, change: Change) -> None:
        """Inside the change's commit, once `txn` shows the new version. It touches nothing but `txn`."""
        couriers = self._couriers_of(zone.caches)
        most = max((courier.cache.max_backlog for courier in couriers), default=0)
        if not couriers or not (flushes := needs(change, partial(_exists, txn, change.origin), most)):
            return
        now, serial = self._store.now(), Soa.from_rdata(change.new_soa.rdata).serial
        for courier in couriers:
            limit = courier.cache.max_backlog
            entries = [
                OutboxEntry(flush, serial, now, now, len(zone.wait_for))
                for flush in capped(flushes, change.origin, limit)
            ]
            Outbox(txn, courier.name, change.origin).add(entries, change.new_soa, limit)

    def committed(self, zone: Zone, change: Change) -> None:
        self.adopt(change.origin, zone)
        self._indexer.apply(change)
        if change.old_soa:
            self._wake(change.origin)

    def status(self) -> list[CacheStatus]:
        origins: dict[str, list[bytes]] = {name: [] for name in self._couriers}
        for origin, duty in self._duties.items():
            for courier in self._couriers_of(duty.caches):
                origins[courier.name].append(origin)
        with self._store.read() as txn:
            return [cache_status(self._couriers[name], origins[name], txn, self._store.now()) for name in origins]

    def zone_status(self, origin: bytes) -> list[CacheStatus]:
        if not (duty := self._duties.get(origin)):
            return []
        with self._store.read() as txn:
            return [
                cache_status(courier, [origin], txn, self._store.now()) for courier in self._couriers_of(duty.caches)
            ]

    async def expire_now(self, request: FlushRequest) -> list[Outcome]:
        """Raises SecondarydError if the request makes no sense."""
        flush = manual.flush_for(request)
        holders = ancestors(flush.name) if flush.rtype != DS else [*ancestors(parent(flush.name)), flush.name]
        origin = next((name for name in holders if name in self._duties), None)
        if unknown := [name for name in request.caches if name not in self._couriers]:
            raise SecondarydError(
                f"no cache is called {unknown[0]!r}; there are: {', '.join(self._couriers) or 'none'}"
            )
        couriers = self._couriers_of(request.caches or (self._duties[origin].caches if origin else ()))
        if not couriers:
            raise SecondarydError(f"{name_to_text(flush.name)} is in no zone that has caches; name them with --cache")
        batch = FlushBatch(origin or flush.name, [flush])
        # The SOA goes only where a signature needs it: in an emergency, our serial being behind must not matter.
        if origin and (signing_key := self._duties[origin].signing_key):
            with self._store.read() as txn:
                if header := txn.header(origin):
                    batch = batch._replace(soa=header.soa_record, signing_key=signing_key)
        if not request.dry_run:
            log.info("flush requested", name=flush.name, type=request.type, scope=request.scope)
        drivers = {courier.name: courier.driver for courier in couriers}
        return await manual.send_to_all(drivers, batch, dry_run=request.dry_run)

    def _couriers_of(self, caches: Iterable[str]) -> list[CacheSender]:
        return [self._couriers[name] for name in dict.fromkeys(caches) if name in self._couriers]

    def _is_wanted(self, cache: str, origin: bytes) -> bool:
        return cache in self._couriers and origin in self._duties and cache in self._duties[origin].caches

    def _aliases(self, cache: str, batch: FlushBatch) -> list[bytes]:
        return self._indexer.leading_into(batch.origin, batch.flushes, partial(self._is_wanted, cache))

    def _index_if_needed(self, origin: bytes) -> None:
        protocols = {courier.cache.protocol for courier in self._couriers_of(self._duties[origin].caches)}
        (self._indexer.track if "pdns-recursor" in protocols else self._indexer.untrack)(origin)

    def _wake(self, origin: bytes) -> None:
        if self._nursery and (duty := self._duties.get(origin)):
            for courier in self._couriers_of(duty.caches):
                courier.wake(origin, self._nursery)

    def _resume(self, origin: bytes) -> None:
        with self._store.read() as txn:
            summaries = [Outbox(txn, name, origin).summary() for name in self._duties[origin].caches]
        if any(summary and summary.size for summary in summaries):
            self._wake(origin)

    def _release(self, origin: bytes, keeping: tuple[str, ...]) -> None:
        if duty := self._duties.get(origin):
            duty.watch.close()
            for courier in self._couriers_of(name for name in duty.caches if name not in keeping):
                courier.drop(origin)
                self._discard([(courier.name, origin)])

    def _discard(self, unwanted: Iterable[tuple[str, bytes]]) -> None:
        self._unwanted.update(unwanted)
        self._untidy.set()

    async def _discard_unwanted(self) -> None:
        def job(some: list[tuple[str, bytes]], txn: Txn) -> None:
            for cache, origin in some:
                if not self._is_wanted(cache, origin):
                    Outbox(txn, cache, origin).discard()

        while True:
            self._untidy = trio.Event()
            while some := [self._unwanted.pop() for _ in range(min(DISCARDS_AT_ONCE, len(self._unwanted)))]:
                try:
                    await self._store.write(partial(job, some))
                    await trio.lowlevel.checkpoint()
                except StoreError:
                    self._unwanted.update(some)
                    await trio.sleep(TROUBLE_PAUSE)
            await self._untidy.wait()


def _exists(txn: Txn, origin: bytes, name: bytes) -> bool:
    header = txn.header(origin)
    return header is None or any(txn.nodes.items(KeyMaker(header.generation, origin).key(NAMES, name)))
