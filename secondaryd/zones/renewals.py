"""Brings renewed deadlines to the disk. Until then they count from memory, so a renewal never waits for a write.

A zone is due once its stored deadline lags by DUE_LAG of its SOA expire. It takes along all zones with about the same
SOA expire that lag by half as much. Zones thus fall into step, and share the pages that are written.
"""

import math
from functools import partial

from secondaryd import log
from secondaryd.runtime.pace import chunks
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.store.errors import StoreError
from secondaryd.store.header import Header
from secondaryd.store.store import Store
from secondaryd.store.tables import JUST_RELEASED
from secondaryd.zones.edits import write_deadlines
from secondaryd.zones.state import ZoneState

DUE_LAG = 0.02
LONGEST_GATHERING = 30.0
PER_COMMIT = 1000


class Renewals:
    def __init__(self, store: Store, scheduler: Scheduler) -> None:
        self._store = store
        self._scheduler = scheduler
        self._lane = Lane(1)
        self._cohorts: dict[int, _Cohort] = {}

    def note(self, zone: ZoneState, header: Header) -> None:
        """The zone has just been renewed, and has this header."""
        is_leased = self._store.leases.grant(header.version, header.deadline)
        with self._store.read() as txn:
            on_disk = txn.header_on_disk(zone.origin)
            ends_release = not zone.kept_back and JUST_RELEASED.get(txn, zone.origin) is not None
        lag = header.deadline - on_disk.deadline if on_disk and is_leased and not ends_release else math.inf
        allowed = DUE_LAG * header.soa_expire
        if lag < allowed / 2:
            return
        magnitude = header.soa_expire.bit_length()
        if magnitude not in self._cohorts:
            self._cohorts[magnitude] = _Cohort(self._store, self._lane)
        cohort = self._cohorts[magnitude]
        cohort.zones.add(zone)
        if lag == math.inf:
            self._scheduler.soon(cohort)
        elif lag >= allowed and not cohort.timer:
            self._scheduler.set(cohort, cohort.stored_at + min(LONGEST_GATHERING, allowed / 2))

    async def store_exactly(self, zones: list[ZoneState]) -> None:
        """Before this process gives up the store."""
        try:
            await _store_all(self._store, [zone for zone in zones if self._is_leased(zone)])
        except StoreError as error:
            log.error("renewals not stored", error=error)

    def _is_leased(self, zone: ZoneState) -> bool:
        return zone.header is not None and self._store.leases.deadline_of(zone.header.version) > 0


class _Cohort(Job):
    """The zones that lag, of those whose SOA expire is within a factor of two."""

    def __init__(self, store: Store, lane: Lane) -> None:
        super().__init__()
        self._store = store
        self._lane = lane
        self._is_failing = False
        self.zones: set[ZoneState] = set()
        self.stored_at = 0.0

    def lane(self) -> Lane:
        return self._lane

    async def run(self) -> float | None:
        zones = [zone for zone in self.zones if not zone.retired]
        self.zones = set()
        self.stored_at = self._store.now()
        try:
            await _store_all(self._store, zones)
        except StoreError as error:
            if not self._is_failing:
                log.error("renewals not stored", error=error)
            self._is_failing = True
            self.zones.update(zones)
            return self._store.now() + AFTER_STORE_ERROR
        self._is_failing = False
        return None


async def _store_all(store: Store, zones: list[ZoneState]) -> None:
    for some in chunks(sorted(zones, key=lambda zone: zone.origin), PER_COMMIT):
        await store.write(partial(write_deadlines, some))
