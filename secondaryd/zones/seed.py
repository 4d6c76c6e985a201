"""Gives a secondary zone its first version from a file, for when its primaries are away."""

import time
from collections.abc import Mapping
from pathlib import Path

from secondaryd import log
from secondaryd.config.zones import Zone
from secondaryd.content.errors import BadVersion
from secondaryd.errors import SecondarydError, reason
from secondaryd.runtime.pace import Pace
from secondaryd.runtime.schedule import Job, Lane
from secondaryd.store.errors import Outdated
from secondaryd.wire.record import Soa
from secondaryd.zones import expiry
from secondaryd.zones.admission import draft_for
from secondaryd.zones.edits import Publish
from secondaryd.zones.events import ZoneEvent, ZoneObserver
from secondaryd.zones.loading import FileLoaders, read_into
from secondaryd.zones.state import PendingCommand, Progress, ZoneState

_NOT_LOADED = "seed_file not loaded"


class Seeds(ZoneObserver):
    """Reads the seed files of the zones that have no version."""

    def __init__(self, shared: FileLoaders) -> None:
        self._shared = shared

    def read_all(self, configured: Mapping[bytes, Zone]) -> dict[bytes, PendingCommand]:
        readings = {}
        for zone in self._seeded(configured):
            if zone.header is None:
                zone.problem = None
                readings[zone.origin] = self._read(zone)
        return readings

    def parse_unused(self, configured: Mapping[bytes, Zone]) -> dict[bytes, PendingCommand]:
        """The files of the zones that have a version. Nothing is stored."""
        return {zone.origin: self._read(zone) for zone in self._seeded(configured) if zone.header}

    def _seeded(self, configured: Mapping[bytes, Zone]) -> list[ZoneState]:
        return [self._shared.zones.served[origin] for origin, config in configured.items() if config.seed_file]

    def _read(self, zone: ZoneState) -> PendingCommand:
        loader = SeedLoader(self._shared, zone)
        self._shared.scheduler.soon(loader)
        return loader.outcome

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if zone.problem and zone.problem.kind == _NOT_LOADED:
            zone.problem = None


class SeedLoader(Job):
    """It runs beside the first transfer, and whichever ends first is served.

    The file counts as vouched for when it was last written. Nobody knows that a primary has its content, so the
    first one that answers is asked for the whole zone.
    """

    __slots__ = ("_config", "_shared", "_zone", "outcome")

    def __init__(self, shared: FileLoaders, zone: ZoneState) -> None:
        super().__init__()
        self._shared, self._zone, self._config = shared, zone, zone.config
        self.outcome = PendingCommand()

    def lane(self) -> Lane:
        return self._shared.lane

    async def run(self) -> None:
        zone, path, problem = self._zone, self._config.seed_file, None
        try:
            if path and self._is_wanted():
                await self._load(path)
            elif path:
                await self._parse(path)
        except Outdated:
            pass  # A primary was quicker.
        except SecondarydError as error:
            if self._is_wanted():
                zone.problem = error.explaining(_NOT_LOADED)
            problem = str(error.explaining(_NOT_LOADED))
            log.error("seed file not loaded", zone=zone.origin, error=error)
        finally:
            self.outcome.finish(problem)

    def _is_wanted(self) -> bool:
        zone = self._zone
        return zone.header is None and not zone.retired and zone.config == self._config

    async def _parse(self, path: Path) -> None:
        from secondaryd.content.masterfile.read import ZoneFile

        pace = Pace()
        async with self._shared.readers:
            for _ in ZoneFile(path, self._zone.origin, include_dir=self._config.include_dir).batches():
                await pace.rest()

    async def _load(self, path: Path) -> None:
        zone = self._zone
        store = self._shared.store
        try:
            age = max(0.0, time.time() - path.stat().st_mtime)
        except OSError as error:
            raise SecondarydError(f"cannot read {path}: {reason(error)}") from None
        progress = Progress("file", str(path), store.now())
        with draft_for(store, zone) as draft:
            async with self._shared.readers:
                soa = await read_into(draft, path, zone, progress)
                fields = Soa.from_rdata(soa.rdata)
                deadline = expiry.seeded(zone.config, fields.expire, progress.started_at - age)
                if deadline <= progress.started_at:
                    raise BadVersion(f"{path} was written {int(age):,}s ago, and its SOA expire is {fields.expire:,}s")
                await self._shared.admit(zone, draft, soa, progress)
            edit = Publish(draft, deadline, f"seeded from {path}", needs_transfer=True)
            await self._shared.zones.commit(zone, edit, self._is_wanted).wait()
        self.outcome.brought_new_version = True
        log.info("zone seeded", zone=zone.origin, file=path, serial=fields.serial, records=progress.records)
