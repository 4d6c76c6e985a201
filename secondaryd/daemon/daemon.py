"""The daemon without its sockets and processes: its parts, and how a configuration reaches them.

`service` puts it on a machine. The simulations put the same class on a virtual network.
"""

import random
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import trio

from secondaryd import log
from secondaryd.catalog.following import Catalogs
from secondaryd.catalog.listing import listing
from secondaryd.catalog.producing import Producer, Producers
from secondaryd.config.schema import Config
from secondaryd.daemon.plan import OutboxFiller, Plan, plan_for
from secondaryd.daemon.readiness import ReadinessJudge
from secondaryd.daemon.restored import flush_restored
from secondaryd.downstream.named_targets import NamedTargets
from secondaryd.downstream.notify import Notifier
from secondaryd.downstream.requests import Requests
from secondaryd.downstream.updates import UpdateForwarder
from secondaryd.errors import SecondarydError
from secondaryd.peers.peer import Peers
from secondaryd.refresh.follower import Follower, Followers
from secondaryd.runtime.schedule import Scheduler
from secondaryd.runtime.tasks import Tasks
from secondaryd.status import Reloaded
from secondaryd.store.errors import StoreError
from secondaryd.store.store import Store
from secondaryd.wire.text import name_to_text
from secondaryd.zones.added import AddedZones
from secondaryd.zones.loading import FileLoader, FileLoaders
from secondaryd.zones.obeying import HeardWords
from secondaryd.zones.removed import RemovedZones
from secondaryd.zones.roster import Roster
from secondaryd.zones.seed import Seeds
from secondaryd.zones.signatures import SignatureWatch
from secondaryd.zones.state import PendingCommand, Source, ZoneState
from secondaryd.zones.table import Applied, ZoneTable
from secondaryd.zones.verification import Reverifier
from secondaryd.zones.versions import Versions

if TYPE_CHECKING:
    from secondaryd.fanout.originator import Originator

_FIXED_AT_START = ("state_dir", "user")
_PLAN_RETRY = 1.0

Readings = dict[bytes, PendingCommand]


class Surroundings(Protocol):
    """What a daemon runs in: its configuration file, its listeners and its child processes."""

    async def read_config(self) -> Config:
        """Raises SecondarydError."""

    def switching_to(self, plan: Plan) -> AbstractAsyncContextManager[None]:
        """Surrounds a reload. Entering does all that can fail, and leaving without an error completes the switch."""

    def reconfigure(self, config: Config) -> None:
        """Called as a configuration takes effect, at a start too."""


class Daemon:
    """`start` gives it its zones, and `run` then keeps them current until `stop`."""

    def __init__(
        self,
        store: Store,
        peers: Peers,
        config: Config,
        surroundings: Surroundings,
        chance: Callable[[], float] = random.random,
    ) -> None:
        self.store = store
        self.peers = peers
        self.config = config
        self._surroundings = surroundings
        scheduler = self._scheduler = Scheduler(store.now)
        self.zones = ZoneTable(store, scheduler, self._make_source)
        self.followers = Followers(scheduler, self.zones, peers, chance)
        store.grouping.expects_crowd = self.followers.crowd.is_present
        self._loaders = FileLoaders(scheduler, self.zones, listing)
        self._seeds = Seeds(self._loaders)
        self._catalogs = Catalogs(self.zones, scheduler)
        self.producers = Producers(self.zones, scheduler)
        self.readiness = ReadinessJudge(self.zones, self._catalogs)
        self.last_reload: tuple[float, str | None] | None = None  # When, and why it failed
        self._outboxes = OutboxFiller(config.caches, store.now)
        self.added = AddedZones(self.zones)
        self.versions = Versions(self.zones)
        self.removed = RemovedZones(store, scheduler, config.server.keep_removed)
        self.notifier = Notifier(scheduler, store, peers, config, chance)
        self.zones.observe(
            self._outboxes,
            self._seeds,
            NamedTargets(scheduler, self.zones, peers.names, self.notifier.retarget),
            self.notifier,
            self.notifier.inquirer,
            HeardWords(scheduler, self.zones, self.versions),
            Reverifier(scheduler, store),
            SignatureWatch(scheduler, store),
            self._catalogs,
            self.producers,
            self.removed,
        )
        self.requests = Requests(self.zones, self.notifier, config, peers.names)
        self.updates = UpdateForwarder(peers)
        self.originator: Originator | None = None
        self._has_originator = trio.Event()
        self._running = trio.CancelScope()
        self._is_plan_on_disk = True

    async def start(self, plan: Plan) -> None:
        self._is_plan_on_disk = plan.is_on_disk
        await self._apply(plan)
        await flush_restored(self.store, self._outboxes, list(self.zones.served.values()))

    async def run(self) -> None:
        with self._running:
            async with trio.open_nursery() as nursery:
                tasks = Tasks(nursery)
                tasks.start("peers", self.peers.run)
                tasks.start("zones", self._scheduler.run)
                tasks.start("store", partial(self.store.run, self.removed.make_room))
                if not self._is_plan_on_disk:
                    tasks.start("plan", self._store_plan)
                await self._has_originator.wait()
                assert self.originator
                tasks.start("fan-out", self.originator.run)

    async def _store_plan(self) -> None:
        """Make the commit that the start had to go without, once the disk allows."""
        while True:
            try:
                await self.store.write(lambda _: None)  # Planning is costly with many zones, and this is not.
                async with self.zones.changing:
                    with self.store.read() as txn:
                        plan = plan_for(self.config, txn, self.zones.roster.is_added)
                    await self._apply(plan)
                return
            except StoreError:
                await trio.sleep(_PLAN_RETRY)

    def stop(self, reason: str) -> None:
        """End all work for zones. The commands that wait for it fail with `reason`. Requests are still answered."""
        for zone in self.zones.served.values():
            zone.source.stop(reason)
        self._running.cancel()

    async def reload(self) -> tuple[Reloaded, Readings]:
        """Read the configuration again, and start reading every zone file. If it raises, nothing has changed."""
        async with self.zones.changing:
            try:
                with trio.CancelScope(shield=True):  # A client that leaves must not leave it half done.
                    result, readings = await self._reload()
            except SecondarydError as error:
                self.last_reload = self.store.now(), str(error)
                for problem in str(error).splitlines():
                    log.error("configuration not reloaded", error=problem)
                raise
        self.last_reload = self.store.now(), None
        log.info("reloaded", added=len(result.added), removed=len(result.removed), changed=len(result.changed))
        for setting in result.needs_restart:
            log.warning("setting needs a stop and a start", setting=setting)
        return result, readings

    def parse_unused_seeds(self) -> Readings:
        """So that the operator who reloads learns of a broken one, as from `check`."""
        return self._seeds.parse_unused(self.config.zones)

    async def _reload(self) -> tuple[Reloaded, Readings]:
        config = await self._surroundings.read_config()
        fixed = {name: getattr(self.config.server, name) for name in _FIXED_AT_START}
        needs_restart = [f"server.{name}" for name, value in fixed.items() if getattr(config.server, name) != value]
        config = replace(config, server=replace(config.server, **fixed))
        with self.store.read() as txn:
            plan = plan_for(config, txn, self.zones.roster.is_added)
        async with self._surroundings.switching_to(plan):
            applied, seedings = await self._apply(plan)
            readings = self._read_files_again() | seedings
        result = Reloaded(
            added=list(map(name_to_text, applied.added)),
            removed=list(map(name_to_text, applied.removed)),
            changed=list(map(name_to_text, applied.changed)),
            needs_restart=needs_restart,
            config=str(config.path) if config.path else None,
        )
        return result, readings

    async def _apply(self, plan: Plan) -> tuple[Applied, Readings]:
        """Put a configuration in force, at a start or a reload. The readings are those of seed files."""
        self._outboxes.caches = self.config.caches | plan.config.caches  # The commit concerns the zones of both.
        try:
            applied = await self.zones.apply(plan.relisting, partial(self._reconfigure, plan.roster))
        finally:
            self._outboxes.caches = self.config.caches
        for origin, why in plan.roster.unusable.items():
            log.error("added zone not served", zone=origin, error=why)
        for origin in plan.roster.taken_over:
            log.info("added zone is now in the configuration", zone=origin)
        self._catalogs.review_all()
        if self.originator:  # Not before now, since fan-out discards the backlog of zones that it does not know.
            self._has_originator.set()
        return applied, self._seeds.read_all(plan.config.zones)

    def _reconfigure(self, roster: Roster) -> None:
        """Give every part its settings, but for those of single zones."""
        config = self.config = roster.config
        self.zones.roster = roster
        self._surroundings.reconfigure(config)
        self.store.reconfigure(config.limits.store_size)
        self.peers.reconfigure(config.limits)
        self.requests.reconfigure(config)
        self.notifier.reconfigure(config)
        self.removed.reconfigure(config.server.keep_removed)
        if self.originator:
            self.originator.reconfigure(config)
        elif config.caches:
            from secondaryd.fanout.originator import Originator

            self.originator = Originator(self.store, self.peers, config)
            self.zones.observe(self.originator)

    def _make_source(self, zone: ZoneState) -> Source:
        if zone.config.is_produced:
            return Producer(self.producers, zone)
        return FileLoader(self._loaders, zone) if zone.config.file else Follower(self.followers, zone)

    def _read_files_again(self) -> Readings:
        with_files = (zone for zone in self.zones.served.values() if zone.config.file)
        return {zone.origin: zone.source.request(whole=False) for zone in with_files}
