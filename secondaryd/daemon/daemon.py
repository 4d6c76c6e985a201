"""The daemon without its sockets and processes: its parts, and how a configuration reaches them.

`service` puts it on a machine. The simulations put the same class on a virtual network.
"""

import random
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import trio

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.daemon.plan import Plan, plan_reload
from secondaryd.daemon.restored import flush_restored
from secondaryd.daemon.tasks import Tasks
from secondaryd.errors import SecondarydError
from secondaryd.peers.peer import Peers
from secondaryd.status import Reloaded
from secondaryd.store.store import Store
from secondaryd.transfer.added import AddedZones
from secondaryd.transfer.serve.requests import Requests
from secondaryd.transfer.serve.updates import UpdateForwarder
from secondaryd.transfer.state import PendingCommand
from secondaryd.transfer.zones import Adopted, Zones
from secondaryd.wire.text import name_to_text

if TYPE_CHECKING:
    from secondaryd.fanout.originator import Originator

_FIXED_AT_START = ("state_dir", "user")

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
        self.zones = Zones(store, peers, config, chance)
        self.added = AddedZones(self.zones, store, config)
        self.requests = Requests(store, self.zones.served.get, config)
        self.updates = UpdateForwarder(peers)
        self.originator: Originator | None = None
        self._has_originator = trio.Event()
        self._running = trio.CancelScope()

    async def start(self, plan: Plan) -> None:
        await self._apply(plan)
        await flush_restored(self.store, self.originator, list(self.zones.served.values()))

    async def run(self) -> None:
        with self._running:
            async with trio.open_nursery() as nursery:
                tasks = Tasks(nursery)
                tasks.start("peers", self.peers.run)
                tasks.start("zones", self.zones.run)
                await self._has_originator.wait()
                assert self.originator
                tasks.start("fan-out", self.originator.run)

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
                for problem in str(error).splitlines():
                    log.error("configuration not reloaded", error=problem)
                raise
        log.info("reloaded", added=len(result.added), removed=len(result.removed), changed=len(result.changed))
        for setting in result.needs_restart:
            log.warning("setting needs a stop and a start", setting=setting)
        return result, readings

    async def _reload(self) -> tuple[Reloaded, Readings]:
        config = await self._surroundings.read_config()
        fixed = {name: getattr(self.config.server, name) for name in _FIXED_AT_START}
        needs_restart = [f"server.{name}" for name, value in fixed.items() if getattr(config.server, name) != value]
        config = replace(config, server=replace(config.server, **fixed))
        with self.store.read() as txn:
            plan = plan_reload(config, txn, self.added.has)
        async with self._surroundings.switching_to(plan):
            applied = await self._apply(plan)
            readings = self.zones.read_files_again()
        result = Reloaded(
            added=list(map(name_to_text, applied.added)),
            removed=list(map(name_to_text, applied.removed)),
            changed=list(map(name_to_text, applied.changed)),
            needs_restart=needs_restart,
            config=str(config.path) if config.path else None,
        )
        return result, readings

    async def _apply(self, plan: Plan) -> Adopted:
        reconciled = plan.reconciled or await self.zones.reconcile(plan.listed.zones)
        self._reconfigure(plan.config)
        applied = await self.zones.adopt(plan.listed.zones, reconciled)
        await self.added.adopt(plan.config, plan.listed)
        if self.originator:  # Not before now, since fan-out discards the backlog of zones that it does not know.
            self._has_originator.set()
        return applied

    def _reconfigure(self, config: Config) -> None:
        """Give every part its settings, but for those of single zones."""
        self.config = config
        self._surroundings.reconfigure(config)
        self.store.reconfigure(config.limits.store_size)
        self.requests.reconfigure(config)
        self.peers.reconfigure(config.limits)
        if self.originator:
            self.originator.reconfigure(config)
        elif config.caches:
            from secondaryd.fanout.originator import Originator

            self.originator = Originator(self.store, self.peers, config)
        self.zones.reconfigure(config, self.originator)
