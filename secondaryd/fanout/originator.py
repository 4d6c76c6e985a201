"""Fan-out as the daemon sees it: each commit fills the outbox, and a sender for each cache empties it."""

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
from secondaryd.fanout.outbox import Outbox, stored_outboxes
from secondaryd.fanout.plan import needs
from secondaryd.fanout.report import cache_status
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.fanout.sender import ERROR_PAUSE, CacheSender, ZoneFanout
from secondaryd.fanout.watch import Watch, WatchedServer
from secondaryd.status import CacheStatus
from secondaryd.store.database import Txn
from secondaryd.store.errors import StoreError
from secondaryd.store.keys import NAMES, KeyMaker
from secondaryd.store.store import Store
from secondaryd.totals import Totals
from secondaryd.wire.constants import DS
from secondaryd.wire.name import ancestors, parent
from secondaryd.wire.record import Soa
from secondaryd.wire.text import name_to_text
from secondaryd.zone.change import Change

ORPHAN_AGE = 600.0  # Outboxes whose zone has not been adopted this long after a start belong to a removed zone.
DISCARDS_AT_ONCE = 16


class Originator:
    """Call `adopt` for every zone at every start, so that its stored backlog is sent."""

    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._indexer = store, Indexer(store)
        self._senders: dict[str, CacheSender] = {}
        self._totals = Totals()
        self._settings: dict[bytes, Zone] = {}
        self._zones: dict[bytes, ZoneFanout] = {}
        self._servers: dict[Remote, WatchedServer] = {}
        self._nursery: trio.Nursery | None = None
        self._unwanted: set[tuple[str, bytes]] = set()
        self._has_unwanted = trio.Event()
        self.reconfigure(config)

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                for origin in self._zones:
                    self._resume(origin)
                self._nursery.start_soon(self._indexer.run)
                self._nursery.start_soon(self._discard_unwanted)
                await trio.sleep(ORPHAN_AGE)
                with self._store.read() as txn:
                    self._discard(key for key in stored_outboxes(txn) if not self._is_wanted(*key))
        finally:
            self._nursery = None

    def reconfigure(self, config: Config) -> None:
        """A cache keeps its backlog as long as it keeps its name. Key and certificate files are read afresh."""
        before, self._senders = self._senders, {}
        for name, cache in config.caches.items():
            driver = driver_for(cache, config.server.expire_opcode, partial(self._aliases, name))
            if name in before:
                self._senders[name] = before.pop(name)
                self._senders[name].reconfigure(cache, driver)
            else:
                self._senders[name] = CacheSender(name, cache, driver, self._store, self._zones, self._totals)
        for name, sender in before.items():
            for origin in list(sender.deliveries):
                sender.drop(origin)
            self._discard((name, origin) for origin, zone_fanout in self._zones.items() if name in zone_fanout.caches)
        self._servers = {
            remote: server for remote, server in self._servers.items() if remote in config.remotes.values()
        }
        for origin in self._zones:
            self._index_if_needed(origin)

    def adopt(self, origin: bytes, zone: Zone) -> None:
        """Take a zone's settings, new or changed."""
        if self._settings.get(origin) == zone:
            return
        if not zone.caches:
            self.forget(origin)
            return
        self._release(origin, keeping=zone.caches)
        for remote in zone.wait_for:
            if remote not in self._servers:
                self._servers[remote] = WatchedServer(remote)
        watch = Watch(origin, [self._servers[remote] for remote in zone.wait_for], self._store.now, self._wake)
        self._settings[origin] = zone
        self._zones[origin] = ZoneFanout(zone.caches, watch, zone.wait_limit, zone.expire_signing_key)
        self._index_if_needed(origin)
        self._resume(origin)

    def forget(self, origin: bytes) -> None:
        """The zone is no longer ours. Its backlog goes."""
        self._release(origin, keeping=())
        self._settings.pop(origin, None)
        self._zones.pop(origin, None)
        self._indexer.untrack(origin)

    def record(self, txn: Txn, zone: Zone, change: Change) -> None:
        """Inside the change's commit, once `txn` shows the new version. It touches nothing but `txn`."""
        senders = self._senders_of(zone.caches)
        most = max((sender.cache.max_backlog for sender in senders), default=0)
        if not senders or not (flushes := needs(change, partial(_exists, txn, change.origin), most)):
            return
        now, serial = self._store.now(), Soa.from_rdata(change.new_soa.rdata).serial
        for sender in senders:
            limit = sender.cache.max_backlog
            entries = [
                OutboxEntry(flush, serial, now, now, len(zone.wait_for))
                for flush in capped(flushes, change.origin, limit)
            ]
            Outbox(txn, sender.name, change.origin).add(entries, change.new_soa, limit)

    def committed(self, zone: Zone, change: Change) -> None:
        self.adopt(change.origin, zone)
        self._indexer.apply(change)
        if change.old_soa:
            self._wake(change.origin)

    def status(self) -> list[CacheStatus]:
        origins: dict[str, list[bytes]] = {name: [] for name in self._senders}
        for origin, zone_fanout in self._zones.items():
            for sender in self._senders_of(zone_fanout.caches):
                origins[sender.name].append(origin)
        with self._store.read() as txn:
            caches = [cache_status(self._senders[name], origins[name], txn, self._store.now()) for name in origins]
        for cache in caches:  # These also count the zones that have gone.
            totals = self._totals.of(cache.name)
            cache.confirmed, cache.failures = totals["confirmed"], totals["failures"]
        return caches

    def zone_status(self, origin: bytes) -> list[CacheStatus]:
        if not (zone_fanout := self._zones.get(origin)):
            return []
        with self._store.read() as txn:
            return [
                cache_status(sender, [origin], txn, self._store.now())
                for sender in self._senders_of(zone_fanout.caches)
            ]

    async def expire_now(self, request: FlushRequest) -> list[Outcome]:
        """Raises SecondarydError if the request makes no sense."""
        flush = manual.flush_for(request)
        holders = ancestors(flush.name) if flush.rtype != DS else [*ancestors(parent(flush.name)), flush.name]
        origin = next((name for name in holders if name in self._zones), None)
        if unknown := [name for name in request.caches if name not in self._senders]:
            raise SecondarydError(f"no cache is called {unknown[0]!r}; there are: {', '.join(self._senders) or 'none'}")
        senders = self._senders_of(request.caches or (self._zones[origin].caches if origin else ()))
        if not senders:
            raise SecondarydError(f"{name_to_text(flush.name)} is in no zone that has caches; name them with --cache")
        batch = FlushBatch(origin or flush.name, [flush])
        # The SOA goes only where a signature needs it: in an emergency, our serial being behind must not matter.
        if origin and (signing_key := self._zones[origin].signing_key):
            with self._store.read() as txn:
                if header := txn.header(origin):
                    batch = batch._replace(soa=header.soa_record, signing_key=signing_key)
        if not request.dry_run:
            log.info("flush requested", name=flush.name, type=request.type, scope=request.scope)
        drivers = {sender.name: sender.driver for sender in senders}
        return await manual.send_to_all(drivers, batch, dry_run=request.dry_run)

    def _senders_of(self, caches: Iterable[str]) -> list[CacheSender]:
        return [self._senders[name] for name in dict.fromkeys(caches) if name in self._senders]

    def _is_wanted(self, cache: str, origin: bytes) -> bool:
        return cache in self._senders and origin in self._zones and cache in self._zones[origin].caches

    def _aliases(self, cache: str, batch: FlushBatch) -> list[bytes]:
        return self._indexer.leading_into(batch.origin, batch.flushes, partial(self._is_wanted, cache))

    def _index_if_needed(self, origin: bytes) -> None:
        protocols = {sender.cache.protocol for sender in self._senders_of(self._zones[origin].caches)}
        (self._indexer.track if "pdns-recursor" in protocols else self._indexer.untrack)(origin)

    def _wake(self, origin: bytes) -> None:
        if self._nursery and (zone_fanout := self._zones.get(origin)):
            for sender in self._senders_of(zone_fanout.caches):
                sender.wake(origin, self._nursery)

    def _resume(self, origin: bytes) -> None:
        with self._store.read() as txn:
            summaries = [Outbox(txn, name, origin).summary() for name in self._zones[origin].caches]
        if any(summary and summary.size for summary in summaries):
            self._wake(origin)

    def _release(self, origin: bytes, keeping: tuple[str, ...]) -> None:
        if zone_fanout := self._zones.get(origin):
            zone_fanout.watch.close()
            for sender in self._senders_of(name for name in zone_fanout.caches if name not in keeping):
                sender.drop(origin)
                self._discard([(sender.name, origin)])

    def _discard(self, unwanted: Iterable[tuple[str, bytes]]) -> None:
        self._unwanted.update(unwanted)
        self._has_unwanted.set()

    async def _discard_unwanted(self) -> None:
        def job(some: list[tuple[str, bytes]], txn: Txn) -> None:
            for cache, origin in some:
                if not self._is_wanted(cache, origin):
                    Outbox(txn, cache, origin).discard()

        while True:
            self._has_unwanted = trio.Event()
            while some := [self._unwanted.pop() for _ in range(min(DISCARDS_AT_ONCE, len(self._unwanted)))]:
                try:
                    await self._store.write(partial(job, some))
                    await trio.lowlevel.checkpoint()
                except StoreError:
                    self._unwanted.update(some)
                    await trio.sleep(ERROR_PAUSE)
            await self._has_unwanted.wait()


def _exists(txn: Txn, origin: bytes, name: bytes) -> bool:
    header = txn.header(origin)
    return header is None or any(txn.nodes.items(KeyMaker(header.generation, origin).key(NAMES, name)))
