"""The set of zones that the main process looks after.

Settings change in three steps, so that no work that was begun under the old ones can commit after the new ones:
the zones concerned are paused, the store's list of zones is changed, and they are started again.
"""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.schema import Config, Zone
from secondaryd.errors import SecondarydError
from secondaryd.pace import Pace
from secondaryd.peers.peer import Peers
from secondaryd.runtime.schedule import Scheduler
from secondaryd.store import holds, zone_list
from secondaryd.store.database import Txn
from secondaryd.store.store import Store
from secondaryd.transfer.catalogs import Catalogs
from secondaryd.transfer.loading import FileLoader, FileLoaders
from secondaryd.transfer.membership import Move, Reconciled, ZoneSettings, apply_moves, apply_one, reconcile
from secondaryd.transfer.publisher import Fanout, Publisher
from secondaryd.transfer.refresh.follower import Follower, Followers
from secondaryd.transfer.removed import RemovedZones
from secondaryd.transfer.seed import SeedLoader
from secondaryd.transfer.serve.notify import Notifier
from secondaryd.transfer.state import PendingCommand, ZoneState
from secondaryd.transfer.verification import Reverifier
from secondaryd.transfer.versions import Versions
from secondaryd.wire.name import ancestors
from secondaryd.wire.text import name_to_text

_IN_ONE_VIEW = 200


class Adopted(NamedTuple):
    added: list[bytes]
    removed: list[bytes]
    changed: list[bytes]


class Zones:
    """`adopt` gives it its zones, and `run` keeps them current."""

    def __init__(self, store: Store, peers: Peers, config: Config, chance: Callable[[], float] = random.random) -> None:
        self._store = store
        self.served: dict[bytes, ZoneState] = {}
        self.settings = ZoneSettings({}, {})
        self.changing = trio.Lock()  # Held by whoever adds or removes zones.
        self._paused: set[ZoneState] = set()
        self._seeding: dict[bytes, PendingCommand] = {}
        self._fanout: Fanout | None = None
        scheduler = self._scheduler = Scheduler(store.now)
        self._publisher = Publisher(store, self._announce)
        self.versions = Versions(store, self._publisher)
        self.removed = RemovedZones(store, scheduler, config.server.keep_removed)
        self._followers = Followers(scheduler, self._publisher, peers, chance)
        self.primary_totals = self._followers.totals
        self._loaders = FileLoaders(scheduler, store, self._publisher)
        self.notifier = Notifier(scheduler, store, peers, config, chance)
        self._reverifier = Reverifier(scheduler, store)
        self._catalogs = Catalogs(self, store, scheduler)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._scheduler.run)
            nursery.start_soon(self._store.run, self.removed.make_room)

    def get(self, origin: bytes) -> ZoneState:
        if (zone := self.served.get(origin)) is None:
            note = "; it was removed, and is served again if you put it back" * self.removed.is_kept(origin)
            if not note and (above := next(filter(self.served.__contains__, ancestors(origin)), None)):
                note = f"; did you mean {name_to_text(above)}?"
            raise SecondarydError(f"there is no zone {name_to_text(origin)}{note}")
        return zone

    def reconfigure(self, config: Config, fanout: Fanout | None) -> None:
        """Take all the settings but the zones'."""
        self._fanout = fanout
        self._publisher.reconfigure(fanout)
        self.removed.reconfigure(config.server.keep_removed)
        self.notifier.reconfigure(config)

    async def reconcile(self, configured: Mapping[bytes, Zone]) -> Reconciled:
        """Store a new list of zones. Hold `changing` until `adopt` is done. If this raises, nothing has changed."""
        settings, pace = ZoneSettings(configured, self.settings.members), Pace()
        with self._resuming_on_error():
            for origin, zone in self.served.items():
                if not settings.leaves_work_alone(origin, zone.config):
                    self._pause(zone)
                await pace.rest()
            return await self._store.write(partial(self._store_list, configured))

    def _store_list(self, configured: Mapping[bytes, Zone], txn: Txn) -> Reconciled:
        reconciled = reconcile(txn, configured, self._store.now())
        self._flush_served(txn, reconciled.removed)
        if self._fanout:
            for origin in reconciled.returned:
                self._fanout.record_zone(txn, configured[origin], origin)
        return reconciled

    async def adopt(self, configured: Mapping[bytes, Zone], reconciled: Reconciled) -> Adopted:
        """Take up the zones that the store lists."""
        self.settings, self._seeding = ZoneSettings(configured, reconciled.members), {}
        for origin in reconciled.removed:
            self._retire(origin)
            self._log_removal(origin, "it is no longer in the configuration or in a configured catalog")
        result, pace = Adopted([], reconciled.removed, []), Pace()
        origins = sorted(self.settings.origins())  # In the store's order, zones that share a commit share its pages.
        for start in range(0, len(origins), _IN_ONE_VIEW):
            with self._store.read() as txn:
                for origin in origins[start : start + _IN_ONE_VIEW]:
                    known = origin in self.served
                    if self._apply_settings(origin, txn):
                        (result.changed if known else result.added).append(origin)
                    self._seed_if_empty(self.served[origin])
            await pace.rest()
        self._catalogs.review_all()
        return result

    def read_files_again(self) -> dict[bytes, PendingCommand]:
        """The result includes the seed files that `adopt` has begun to read."""
        files = {origin: zone.source.request(whole=False) for origin, zone in self.served.items() if zone.config.file}
        return files | self._seeding

    async def move_members(self, moves: list[Move]) -> None:
        """The caller holds `changing`. A zone that is also in the configuration is not affected."""
        settings = self.settings
        effective = [move for move in moves if move.origin not in settings.configured]
        with self._resuming_on_error():
            for origin, membership, reset in effective:
                zone = self.served.get(origin)
                if zone and (reset or not membership or not settings.is_same_work(zone.config, membership)):
                    self._pause(zone)
            await self._store.write(partial(self._store_moves, moves, effective))
        settings.record(moves)
        with self._store.read() as txn:
            for origin, membership, reset in effective:
                if reset or not membership:
                    self._retire(origin)
                if membership:
                    self._apply_settings(origin, txn)
                else:
                    self._log_removal(origin, "its catalog no longer lists it")

    async def configure_one(self, origin: bytes, config: Zone | None, record: Callable[[Txn], None]) -> None:
        """Give a secondary zone settings of its own, or take them away, whatever the number of other zones.

        The caller holds `changing`. `record` runs in the same commit.
        """
        effective = config or self.settings.without_own(origin)

        def commit(txn: Txn) -> None:
            record(txn)
            was_kept = zone_list.removed_zone(txn, origin)
            apply_one(origin, effective, self._store.now(), txn)
            if not effective:
                self._flush_served(txn, [origin])
            elif was_kept and self._fanout:
                self._fanout.record_zone(txn, effective, origin)

        with self._resuming_on_error():
            if zone := self.served.get(origin):
                self._pause(zone)
            await self._store.write(commit)
        if config:
            self.settings.configured[origin] = config
        else:
            del self.settings.configured[origin]
        if effective:
            with self._store.read() as txn:
                self._apply_settings(origin, txn)
        else:
            self._retire(origin)
            self._log_removal(origin, "the operator asked")

    def _store_moves(self, moves: list[Move], effective: list[Move], txn: Txn) -> None:
        self._flush_served(txn, [move.origin for move in effective if move.reset])
        returned = set(apply_moves(moves, self.settings, self._store.now(), txn))
        self._flush_served(txn, [move.origin for move in effective if not move.membership])
        for origin, membership, _ in effective:
            if self._fanout and membership and origin in returned:
                self._fanout.record_zone(txn, self.settings.for_member(membership), origin)

    def _flush_served(self, txn: Txn, origins: list[bytes]) -> None:
        """Caches must forget zones that this commit removes or resets, even if we are killed right after it."""
        for origin in origins:
            if self._fanout and (zone := self.served.get(origin)):
                self._fanout.record_zone(txn, zone.config, origin)

    def _pause(self, zone: ZoneState) -> None:
        self._paused.add(zone)
        zone.source.pause()

    @contextmanager
    def _resuming_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            while self._paused:
                self._paused.pop().source.start()
            raise

    def _retire(self, origin: bytes) -> None:
        if zone := self.served.pop(origin, None):
            zone.retired = True
            zone.source.stop(f"{name_to_text(origin)} was removed or reset meanwhile")
            self._paused.discard(zone)
            self._reverifier.review(zone)
        if self._fanout:
            self._fanout.forget(origin)
        self._store.tidy()

    def _log_removal(self, origin: bytes, reason: str) -> None:
        log.warning("zone removed", zone=origin, reason=reason, kept_seconds=int(self.removed.keep_for))
        self.removed.note_removal()

    def _apply_settings(self, origin: bytes, txn: Txn) -> bool:
        """Start a zone, or bring its settings up to date. Returns whether they have changed."""
        config, catalog = self.settings.of(origin)
        zone = self.served.get(origin)
        before = zone.config if zone else None
        if zone is None:
            zone = self.served[origin] = ZoneState(origin, config)
        zone.config, zone.catalog = config, catalog
        if zone.header and not config.catalog:
            zone.problem = None
        if before is None or zone in self._paused:
            self._paused.discard(zone)
            self._start_source(zone, before, txn)
        elif self.settings.are_equal(config, before):
            return False
        else:
            zone.source.start()
        self._reverifier.review(zone)
        if self._fanout and (config.caches or (before and before.caches)):
            self._fanout.adopt(origin, config)
        if before is None or (config.notify, config.notify_ns) != (before.notify, before.notify_ns):
            self.notifier.announce(zone)  # One that a crash cut short would otherwise be lost.
        return True

    def _start_source(self, zone: ZoneState, before: Zone | None, txn: Txn) -> None:
        zone.header = txn.header(zone.origin)
        if zone.header:
            zone.hold, zone.waiting = holds.hold_on(txn, zone.origin), holds.waiting_for(txn, zone.origin)
        if before:
            self._publisher.discard_waiting(zone)  # The new settings judge it afresh.
        if before is None or (before.file is None) != (zone.config.file is None):
            if before:
                zone.source.stop(f"{name_to_text(zone.origin)} changed between `file` and `primaries` meanwhile")
            zone.source = FileLoader(self._loaders, zone) if zone.config.file else Follower(self._followers, zone)
        zone.source.start()

    def _seed_if_empty(self, zone: ZoneState) -> None:
        if zone.header is None:
            zone.problem = None
            if zone.config.seed_file:
                self._scheduler.soon(loader := SeedLoader(self._loaders, zone))
                self._seeding[zone.origin] = loader.outcome

    def _announce(self, zone: ZoneState) -> None:
        if not zone.config.catalog:
            zone.problem = None
        self.notifier.announce(zone)
        self._reverifier.review(zone)
        if zone.config.catalog:
            self._catalogs.review_change(zone.origin)
