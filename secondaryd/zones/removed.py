"""Deletes the data of removed zones once it has been kept for long enough, or when the store needs the room."""

from functools import partial

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.runtime.pace import Pace
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.status import RemovedZoneStatus
from secondaryd.store import zone_list
from secondaryd.store.errors import StoreError, StoreFull
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.store.zone_list import RemovedZone
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Removed, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

PURGES_PER_COMMIT = 200
SHARE_TO_FREE = 8  # When the store is full, the oldest go until they make up an eighth of it.


class RemovedZones(Job, ZoneObserver):
    """The zones whose data is kept. As a job, it purges those whose time has come."""

    heeds = (Removed,)

    def __init__(self, store: Store, scheduler: Scheduler, keep_for: float) -> None:
        super().__init__()
        self._store, self._scheduler, self.keep_for = store, scheduler, keep_for
        self._lane = Lane(1)
        self._bytes_wanted = 0

    def reconfigure(self, keep_for: float) -> None:
        self.keep_for = keep_for
        self._scheduler.soon(self)

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if not self.timer:  # A time that is set is for a zone that went earlier.
            self._scheduler.soon(self)

    def make_room(self) -> None:
        self._bytes_wanted = self._store.database.size() // SHARE_TO_FREE
        self._scheduler.soon(self)

    async def status(self) -> list[RemovedZoneStatus]:
        return [self._status(removed) for removed in await self._listed()]

    def _status(self, removed: RemovedZone) -> RemovedZoneStatus:
        origin, removed_at, header, _ = removed
        now = self._store.now()
        return RemovedZoneStatus(
            name=name_to_text(origin),
            serial=header.serial,
            records=header.records,
            removed_ago=now - removed_at,
            purge_in=max(0.0, removed_at + self.keep_for - now),
        )

    async def _listed(self) -> list[RemovedZone]:
        """The oldest first."""
        found, pace = [], Pace()
        with self._store.read() as txn:
            for removed in zone_list.removed_zones(txn):
                found.append(removed)
                await pace.rest()
        return sorted(found, key=lambda removed: removed.removed_at)

    async def purge(self, origin: bytes) -> RemovedZoneStatus:
        """Raises SecondarydError."""
        with self._store.read() as txn:
            doomed = [(removed, "the operator asked") for removed in zone_list.all_kept_of(txn, origin)]
        if not doomed:
            raise SecondarydError(f"no data is kept of a removed zone {name_to_text(origin)}")
        await self._purge_all(doomed)
        return self._status(doomed[0][0])

    def lane(self) -> Lane:
        return self._lane

    async def run(self) -> float | None:
        wanted, self._bytes_wanted = self._bytes_wanted, 0
        doomed, next_at, now = list[tuple[RemovedZone, str]](), None, self._store.now()
        for removed in await self._listed():
            if removed.removed_at + self.keep_for <= now:
                doomed.append((removed, "server.keep_removed has passed"))
            elif wanted > 0:
                doomed.append((removed, "the store is full"))
            else:
                next_at = removed.removed_at + self.keep_for
                break
            wanted -= removed.header.size
        try:
            for start in range(0, len(doomed), PURGES_PER_COMMIT):
                await self._purge_all(doomed[start : start + PURGES_PER_COMMIT])
        except StoreError as error:
            log.error("removed zones not purged", error=error)
            return now + AFTER_STORE_ERROR
        return next_at

    async def _purge_all(self, doomed: list[tuple[RemovedZone, str]]) -> None:
        """In one commit, or in several if the store has too few pages left for that."""
        try:
            purged = await self._store.write(partial(_purge, doomed))
        except StoreFull:
            if not (half := len(doomed) // 2):
                raise
            await self._purge_all(doomed[:half])
            await self._purge_all(doomed[half:])
            return
        for removed, reason in purged:
            log.info("zone purged", zone=removed.origin, reason=reason)
        self._store.tidy()


def _purge(doomed: list[tuple[RemovedZone, str]], txn: Txn) -> list[tuple[RemovedZone, str]]:
    """A zone may have come back meanwhile, and even have been removed again."""
    unchanged = [one for one in doomed if one[0] in zone_list.all_kept_of(txn, one[0].origin)]
    for removed, _ in unchanged:
        zone_list.purge(txn, removed)
    return unchanged
