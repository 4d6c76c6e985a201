"""Has each word that a zone hears carried out, until that succeeds."""

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.zones.events import Heard, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable
from secondaryd.zones.versions import Versions

ZONES_AT_ONCE = 32


class HeardWords(ZoneObserver):
    """It has at most one job for each zone."""

    heeds = (Heard,)

    def __init__(self, scheduler: Scheduler, zones: ZoneTable, versions: Versions) -> None:
        self.scheduler = scheduler
        self.zones = zones
        self.versions = versions
        self.lane = Lane(ZONES_AT_ONCE)
        self.jobs: dict[ZoneState, _Obeying] = {}

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        self.scheduler.soon(self.jobs.setdefault(zone, _Obeying(self, zone)))


class _Obeying(Job):
    def __init__(self, shared: HeardWords, zone: ZoneState) -> None:
        super().__init__()
        self._shared = shared
        self._zone = zone

    def lane(self) -> Lane:
        return self._shared.lane

    async def run(self) -> float | None:
        shared = self._shared
        zone = self._zone
        try:
            await shared.versions.follow(zone)
        except SecondarydError as error:
            if zone.heard and not zone.retired:
                log.error("word not stored", zone=zone.origin, error=error)
                shared.zones.pass_on_word(zone)  # Those downstream may have sound disks.
                return shared.scheduler.now() + AFTER_STORE_ERROR
        if not self.again:
            del shared.jobs[zone]
        return None
