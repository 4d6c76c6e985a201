"""The set of zones that the main process looks after."""

from collections.abc import Mapping
from functools import partial

import trio

from secondaryd import log
from secondaryd.config.schema import Limits, Zone
from secondaryd.errors import SecondarydError
from secondaryd.pace import Pace
from secondaryd.store.members import Membership
from secondaryd.store.store import Store
from secondaryd.transfer.catalogs import Catalogs
from secondaryd.transfer.membership import MemberSettings, Move, apply_moves, reconcile
from secondaryd.transfer.network import Network
from secondaryd.transfer.publisher import Publisher
from secondaryd.transfer.refresh.keeper import Refresh, Workshop
from secondaryd.transfer.refresh.upstream import Primaries
from secondaryd.transfer.schedule import Scheduler
from secondaryd.transfer.serve.notify import Notifier
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.text import name_to_text


class Zones:
    """`adopt` gives it its zones, and `run` keeps them current."""

    def __init__(self, store: Store, network: Network, limits: Limits) -> None:
        self.store = store
        self.keepers: dict[bytes, Refresh] = {}
        self.members: dict[bytes, Membership] = {}
        self.configured: Mapping[bytes, Zone] = {}
        self._member_settings: dict[bytes, MemberSettings] = {}
        self.changing = trio.Lock()  # Held by whoever adds or drops zones.
        self.shop = Workshop(
            Scheduler(store.now), Publisher(store, self._announce), Primaries(network, limits, store.now)
        )
        self._notifier = Notifier(self.shop)
        self._catalogs = Catalogs(self)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.shop.scheduler.run)
            nursery.start_soon(self.shop.upstreams.run)
            nursery.start_soon(self.store.run)

    def keeper(self, origin: bytes) -> Refresh:
        if (keeper := self.keepers.get(origin)) is None:
            raise SecondarydError(f"there is no zone {name_to_text(origin)}")
        return keeper

    def set_limits(self, limits: Limits) -> None:
        self.shop.upstreams.reconfigure(limits)
        self.shop.lanes.clear()

    async def reconcile(self, configured: Mapping[bytes, Zone]) -> dict[bytes, Membership]:
        """Store a new list of zones, and return the members that remain. Hold `changing` until `adopt` is done."""
        return await self.store.write(lambda txn: reconcile(txn, configured, self.store.now()))

    async def adopt(
        self, configured: Mapping[bytes, Zone], members: dict[bytes, Membership]
    ) -> tuple[list[bytes], list[bytes], list[bytes]]:
        """Take up the zones that the store lists. Returns those added, dropped and changed."""
        self.configured, self.members = configured, members
        self._member_settings = {name: MemberSettings(zone) for name, zone in configured.items() if zone.catalog}
        dropped = [origin for origin in self.keepers if origin not in configured and origin not in members]
        for origin in dropped:
            self._retire(origin)
        added, changed, pace = list[bytes](), list[bytes](), Pace()
        for origin in [*configured, *members]:
            known = origin in self.keepers
            if self._settle(origin):
                (changed if known else added).append(origin)
            await pace.rest()
        self._catalogs.review_all()
        return added, dropped, changed

    def read_files_again(self) -> None:
        for keeper in self.keepers.values():
            if keeper.zone.config.file and not keeper.queue:
                keeper.request()

    async def move_members(self, moves: list[Move]) -> None:
        """The caller holds `changing`."""
        await self.store.write(partial(apply_moves, moves=moves, now=self.store.now()))
        for origin, membership, reset in moves:
            if reset or not membership:
                self._retire(origin)
            if membership:
                self.members[origin] = membership
                self._settle(origin)
            else:
                del self.members[origin]
                log.info("member dropped", zone=origin)

    def _retire(self, origin: bytes) -> None:
        keeper = self.keepers.pop(origin)
        keeper.retire()
        if self.shop.publisher.fanout:
            self.shop.publisher.fanout.forget(origin)
        self.store.tidy()

    def _settle(self, origin: bytes) -> bool:
        """Start a zone, or bring its settings up to date. Returns whether there was anything to do."""
        membership = self.members.get(origin)
        config = self.configured.get(origin)
        if membership:
            config = self._member_settings[membership.catalog].for_groups(membership.groups)
        assert config
        keeper = self.keepers.get(origin)
        before = keeper.zone.config if keeper else None
        if keeper is None:
            keeper = self.keepers[origin] = Refresh(self.shop, ZoneState(origin, config, None))
        zone = keeper.zone
        zone.config, zone.catalog = config, membership.catalog if membership else None
        if not config.catalog:
            zone.catalog_error = None
        if config is before or config == before:
            return False
        self._tell_fanout(zone, had_caches=bool(before and before.caches))
        if before is None or (config.primaries, config.file) != (before.primaries, before.file):
            with self.store.read() as txn:
                zone.header = txn.header(origin)
            keeper.start_over()
        else:
            keeper.request()
        if before is None or config.notify != before.notify:
            self._notifier.announce(zone)  # One that a crash cut short would otherwise be lost.
        return True

    def _tell_fanout(self, zone: ZoneState, *, had_caches: bool) -> None:
        fanout = self.shop.publisher.fanout
        if fanout and zone.config.caches:
            fanout.adopt(zone.origin, zone.config)
        elif fanout and had_caches:
            fanout.forget(zone.origin)

    def _announce(self, zone: ZoneState) -> None:
        self._notifier.announce(zone)
        if zone.config.catalog:
            self._catalogs.review(zone.origin)
