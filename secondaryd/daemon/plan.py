"""What a configuration asks of the store. A start needs this before the event loop is loaded."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from secondaryd import log
from secondaryd.config.caches import CacheSettings
from secondaryd.config.schema import Config
from secondaryd.store.committer import Committer
from secondaryd.store.errors import DamagedStore, StoreError
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.zones.events import ZoneEvent, ZoneObserver
from secondaryd.zones.relisting import Relisted, Relisting
from secondaryd.zones.roster import Roster


class Plan(NamedTuple):
    """The zones of a configuration, and the commit that leads to them from those that the store lists."""

    roster: Roster
    relisting: Relisting
    is_on_disk: bool = True  # A start on a disk that cannot be written goes on without the commit.

    @property
    def config(self) -> Config:
        return self.roster.config


class OutboxFiller(ZoneObserver):
    """Fan-out's part in each commit. The rest of fan-out is loaded only once there is a cache."""

    def __init__(self, caches: Mapping[str, CacheSettings], now: Callable[[], float]) -> None:
        self.caches = caches
        self._now = now

    def in_commit(self, txn: Txn, event: ZoneEvent) -> None:
        if event.config.caches:
            from secondaryd.fanout.outbox.queueing import queue_event

            queue_event(txn, self.caches, event, self._now())


def plan_for(config: Config, txn: Txn, is_served: Callable[[bytes], bool]) -> Plan:
    """Raises SecondarydError if an added zone that `is_served` would lose its settings."""
    roster = Roster.read(config, txn)
    roster.require_usable(is_served)
    return Plan(roster, Relisting.to_roster(roster, txn))


def plan_start(config: Config, committer: Committer, *, takes_over: bool = False) -> Plan:
    """The plan is stored at once, so that workers can answer while the rest of the daemon loads.

    Unless we take over from a running daemon, an unusable added zone only stays out, and does not stop the others.
    """
    now = committer.clock.now
    with committer.database.read() as txn:
        roster, relisting, _ = plan_for(config, txn, lambda origin: takes_over and txn.zones.get(origin) is not None)
    tell = OutboxFiller(config.caches, now).in_commit
    try:
        # The settings of a zone that is removed now are not known. Fan-out finds it by its outboxes.
        stored = committer.commit(lambda txn: relisting.write(txn, now(), lambda _: None, tell))
    except StoreError as error:
        with committer.database.read() as txn:
            if isinstance(error, DamagedStore) or not txn.meta.get(b"clock"):
                raise
            if not relisting.fits(txn):
                raise StoreError(f"{error}, and the zones or their allow_query have changed") from None
        log.error("store not writable", error=error)
        return Plan(roster, relisting._replace(stored=Relisted(set(), [])), is_on_disk=False)
    return Plan(roster, relisting._replace(stored=stored))
