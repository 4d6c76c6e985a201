"""Fan-out as the daemon sees it: each commit fills the outboxes, and a sender for each cache empties them."""

from collections.abc import Iterable
from functools import partial

import trio

from secondaryd import log
from secondaryd.config.caches import CacheSettings, caches_behind
from secondaryd.config.schema import Config
from secondaryd.config.zones import Zone
from secondaryd.content.change import Change
from secondaryd.errors import SecondarydError
from secondaryd.fanout import manual
from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.drivers.choose import NEED_ADDITIONAL, NEED_ALIASES, driver_for
from secondaryd.fanout.outbox.partials import PartialFlushes
from secondaryd.fanout.outbox.queueing import queue_removed
from secondaryd.fanout.outbox.stored import Outbox, stored_outboxes
from secondaryd.fanout.plan.flush import Flush
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.fanout.send import report
from secondaryd.fanout.send.check import CacheCheck, harmless_flush
from secondaryd.fanout.send.delivery import ERROR_PAUSE, ZoneFanout
from secondaryd.fanout.send.indexer import CacheZones, Indexer
from secondaryd.fanout.send.sender import CacheSender
from secondaryd.fanout.send.upkeep import AT_ONCE, Upkeep
from secondaryd.fanout.send.watch import Watch, WatchedServer
from secondaryd.peers.peer import Peers
from secondaryd.status import CacheStatus
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.totals import Totals
from secondaryd.wire.constants import DS
from secondaryd.wire.name import ancestors, parent
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Bypassed, Published, Removed, Revived, SettingsApplied, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

ORPHAN_AGE = 600.0  # An outbox that no zone has claimed this long after a start is discarded.
START_GRACE = 5.0  # A cache that starts together with us may not be listening yet.


class Originator(ZoneObserver):
    """Follows the zones, and has each cache's sender empty its outboxes. `queueing` fills them."""

    def __init__(self, store: Store, peers: Peers, config: Config) -> None:
        self._peers = peers
        self._store, self._indexer, self._upkeep = store, Indexer(store), Upkeep(store, self._wanted, self.resume)
        self._senders: dict[str, CacheSender] = {}
        self._caches: dict[str, CacheSettings] = {}
        self._settings: dict[bytes, Zone] = {}
        self._zones: dict[bytes, ZoneFanout] = {}
        self._listed: dict[str, set[bytes]] = {}  # The zones that list each cache
        self._removed_totals = Totals()  # A cache that comes back goes on counting from these.
        self._nursery: trio.Nursery | None = None
        with store.read() as txn:
            self._partials = PartialFlushes(txn)
        self.reconfigure(config)

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                self._nursery.start_soon(self._indexer.run)
                self._nursery.start_soon(self._upkeep.run)
                for origin in self._stored_zones():
                    self.resume(origin)
                self._check_caches(START_GRACE)
                await self._flush_removed_zones()
                await trio.sleep(ORPHAN_AGE)
                with self._store.read() as txn:
                    self._upkeep.review(key for key in stored_outboxes(txn) if not self._wanted(*key))
        finally:
            self._nursery = None

    def reconfigure(self, config: Config) -> None:
        """A cache keeps its backlog as long as it keeps its name. Key and certificate files are read afresh."""
        before, self._senders, self._caches = self._senders, {}, config.caches
        for name, cache in config.caches.items():
            zones = CacheZones(self._indexer, partial(self._lists, name))
            driver, behind = (
                driver_for(cache, config.server.expire_opcode, zones, self._peers),
                caches_behind(config.caches, name),
            )
            if sender := before.pop(name, None):
                sender.reconfigure(cache, driver, behind)
            else:
                check = CacheCheck(name, partial(self._sample_batch, name), self._store.now)
                sender = CacheSender(cache, driver, behind, self._store, zones, check, self._partials, self._settled)
            self._senders[name] = sender
        for name, sender in before.items():
            sender.check.stop()
            self._removed_totals.add(name, "confirmed", sender.confirmed)
            self._removed_totals.add(name, "failures", sender.failures)
            self._drop(sender, {*sender.deliveries, *self._listed.get(name, ())})
        for origin in self._zones:
            self._index_if_needed(origin)
        for sender in self._senders.values():  # What it waited for may no longer be behind it.
            for origin in sender.busy_zones():
                self._wake_again(sender, origin)
        self._check_caches()

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        match event:
            case Published(_, config, change) if config.caches:
                self.committed(config, change)
            case SettingsApplied(origin, config, before) if config.caches or (before and before.caches):
                self.adopt(origin, config)
            case Revived(origin) | Bypassed(origin):
                self.resume(origin)
            case Removed(origin):
                self.forget(origin)

    def adopt(self, origin: bytes, zone: Zone) -> None:
        """Take a zone's settings, new or changed."""
        if (before := self._settings.get(origin)) == zone:
            return
        caches = zone.own_caches
        self._release(origin)
        for sender in self._senders_of([*zone.caches, *(before.caches if before else ())]):
            if sender.name not in caches:
                self._drop(sender, [origin])
        if not caches:
            self._indexer.untrack(origin)
            return
        servers = [WatchedServer(remote, self._peers) for remote in zone.wait_for]
        watch = Watch(origin, servers, self._store.now, self._wake)
        self._settings[origin] = zone
        self._zones[origin] = ZoneFanout(caches, watch, zone.wait_limit, zone.expire_signing_key)
        for name in caches:
            self._listed.setdefault(name, set()).add(origin)
        self._index_if_needed(origin)
        self.resume(origin)

    def forget(self, origin: bytes) -> None:
        """The zone is no longer ours. Its backlog is still sent."""
        self._indexer.untrack(origin)
        if (zone := self._release(origin)) and self._nursery:
            removed = self._removed(origin)._replace(signing_key=zone.signing_key)
            for sender in self._senders_of(zone.caches):
                sender.wake(origin, removed, self._nursery)

    def committed(self, zone: Zone, change: Change) -> None:
        self.adopt(change.origin, zone)
        self._indexer.apply(change)
        if change.old_soa is None and not zone.wait_for and self._nursery and change.origin in self._zones:
            for sender in self._senders_of(zone.caches):
                sender.add_first_version(change.origin, self._zones[change.origin], self._nursery)
        else:
            self._wake(change.origin)

    def resume(self, origin: bytes) -> None:
        """Send whatever the zone's outboxes hold."""
        if not self._nursery or not (zone := self._zones.get(origin)):
            return
        with self._store.read() as txn:
            summaries = {name: Outbox(txn, name, origin).summary() for name in zone.caches}
            if header := txn.header(origin):
                behind = (name for name, one in summaries.items() if not (one and one.follows(header.soa_record)))
                self._upkeep.review((name, origin) for name in behind)
        for sender in self._senders_of(zone.caches):
            if origin in sender.deliveries or ((summary := summaries[sender.name]) and summary.size):
                sender.wake(origin, zone, self._nursery)

    async def status(self) -> list[CacheStatus]:
        statuses = []
        for name, sender in self._senders.items():
            earlier = self._removed_totals.of(name).copy()
            status = await report.for_all_zones(sender, self._listed.get(name, ()), self._partials, self._store)
            status.confirmed += earlier["confirmed"]
            status.failures += earlier["failures"]
            statuses.append(status)
        return statuses

    async def failing_zones(self) -> dict[bytes, str]:
        return await report.failing_zones(list(self._senders.values()))

    def zone_status(self, origin: bytes) -> list[CacheStatus]:
        if not (zone := self._zones.get(origin)):
            return []
        with self._store.read() as txn:
            return [
                report.for_zone(sender, origin, self._partials, txn, self._store.now())
                for sender in self._senders_of(zone.caches)
            ]

    def has_caches_for(self, flush: Flush) -> bool:
        origin = self._origin_of(flush)
        return origin is not None and bool(self._senders_of(self._zones[origin].caches))

    def _origin_of(self, flush: Flush) -> bytes | None:
        holders = ancestors(flush.name) if flush.rtype != DS else [*ancestors(parent(flush.name)), flush.name]
        return next((name for name in holders if name in self._zones), None)

    async def expire_now(self, request: FlushRequest) -> list[Outcome]:
        """Raises SecondarydError if the request makes no sense."""
        flush = manual.flush_for(request)
        origin = self._origin_of(flush)
        if unknown := [name for name in request.caches if name not in self._senders]:
            raise SecondarydError(f"no cache is called {unknown[0]!r}; there are: {', '.join(self._senders) or 'none'}")
        senders = self._senders_of(request.caches or (self._zones[origin].caches if origin else ()))
        if not senders:
            raise SecondarydError(f"{name_to_text(flush.name)} is in no zone that has caches; name them with --cache")
        if not request.dry_run:
            log.info("flush requested", name=flush.name, type=request.type, scope=request.scope)
        return await manual.send_to_all(
            {sender.name: sender.driver for sender in senders},
            self._batch_by_hand(origin or flush.name, flush),
            dry_run=request.dry_run,
            behind={sender.name: sender.behind for sender in senders},
        )

    def _stored_zones(self) -> list[bytes]:
        """Those that have a version or an outbox. In a cold start there are none."""
        with self._store.read() as txn:
            with_outbox = {origin for _, origin in stored_outboxes(txn)}
            return [origin for origin in self._zones if origin in with_outbox or txn.zones.get(origin)]

    def _batch_by_hand(self, origin: bytes, flush: Flush) -> FlushBatch:
        """The SOA goes only where a signature needs it: in an emergency, our serial being behind must not matter."""
        if (zone := self._zones.get(origin)) and zone.signing_key:
            with self._store.read() as txn:
                if header := txn.header(origin):
                    return FlushBatch(origin, [flush], header.soa_record, zone.signing_key)
        return FlushBatch(origin, [flush])

    def _sample_batch(self, cache: str) -> FlushBatch | None:
        for origin, zone in self._zones.items():
            if cache in zone.caches:
                batch = self._batch_by_hand(origin, harmless_flush(origin))
                return batch if batch.signing_key == zone.signing_key else None
        return None

    def _check_caches(self, grace: float = 0.0) -> None:
        if self._nursery:
            for sender in self._senders.values():
                sender.check.start(sender.driver, self._nursery, grace)

    async def _flush_removed_zones(self) -> None:
        """An outbox whose zone is not in the store is left from a removal, which may not have been queued yet."""

        def queue(outboxes: list[tuple[str, bytes]], txn: Txn) -> list[tuple[str, bytes]]:
            removed = [key for key in outboxes if key[0] in self._senders and txn.zones.get(key[1]) is None]
            for cache, origin in removed:
                queue_removed(txn, self._caches[cache], origin, self._store.now())
            return removed

        with self._store.read() as txn:
            waiting = [(cache, origin) for cache, origin in stored_outboxes(txn) if txn.zones.get(origin) is None]
        while waiting:
            try:
                queued = await self._store.write(partial(queue, waiting[-AT_ONCE:]))
            except StoreError:
                await trio.sleep(ERROR_PAUSE)
                continue
            del waiting[-AT_ONCE:]
            for cache, origin in queued:
                if self._nursery and cache in self._senders and origin not in self._zones:
                    self._senders[cache].wake(origin, self._removed(origin), self._nursery)

    def _removed(self, origin: bytes) -> ZoneFanout:
        return ZoneFanout((), Watch(origin, [], self._store.now, self._wake))

    def _senders_of(self, caches: Iterable[str]) -> list[CacheSender]:
        return [self._senders[name] for name in dict.fromkeys(caches) if name in self._senders]

    def _lists(self, cache: str, origin: bytes) -> bool:
        return origin in self._zones and cache in self._zones[origin].caches

    def _wanted(self, cache: str, origin: bytes) -> CacheSettings | None:
        """The cache's settings, if it is to have an outbox for the zone."""
        sender = self._senders.get(cache)
        return sender.cache if sender and (self._lists(cache, origin) or origin in sender.deliveries) else None

    def _index_if_needed(self, origin: bytes) -> None:
        protocols = {self._caches[name].protocol for name in self._zones[origin].caches if name in self._caches}
        if protocols & NEED_ALIASES:
            self._indexer.track(origin, additional=bool(protocols & NEED_ADDITIONAL))
        else:
            self._indexer.untrack(origin)

    def _wake(self, origin: bytes) -> None:
        if self._nursery and (zone := self._zones.get(origin)):
            for sender in self._senders_of(zone.caches):
                sender.wake(origin, zone, self._nursery)

    def _wake_again(self, sender: CacheSender, origin: bytes) -> None:
        if self._nursery and (delivery := sender.deliveries.get(origin)) and delivery.has_entries:
            sender.wake(origin, delivery.zone, self._nursery)

    def _settled(self, cache: str, origin: bytes) -> None:
        """The caches in front of this one may be next. So may its own repeat, if no task is waiting for that."""
        for sender in self._senders.values():
            if cache in sender.behind or (sender.name == cache and not sender.is_running(origin)):
                self._wake_again(sender, origin)

    def _release(self, origin: bytes) -> ZoneFanout | None:
        self._settings.pop(origin, None)
        if zone := self._zones.pop(origin, None):
            zone.watch.close()
            for name in zone.caches:
                self._listed[name].discard(origin)
        return zone

    def _drop(self, sender: CacheSender, origins: Iterable[bytes]) -> None:
        for origin in origins:
            sender.drop(origin)
            self._upkeep.review([(sender.name, origin)])
