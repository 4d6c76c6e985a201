"""Gives a secondary zone its first version from a file, for when its primaries are away."""

import time
from pathlib import Path

from secondaryd import log
from secondaryd.errors import SecondarydError, reason
from secondaryd.runtime.schedule import Job, Lane
from secondaryd.store.errors import Outdated
from secondaryd.transfer.loading import FileLoaders, read_into
from secondaryd.transfer.state import PendingCommand, Progress, ZoneState
from secondaryd.wire.record import Soa
from secondaryd.zone.errors import BadVersion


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
        except Outdated:
            pass  # A primary was quicker.
        except SecondarydError as error:
            if self._is_wanted():
                problem = zone.problem = f"seed_file not loaded: {error}"
            log.error("seed file not loaded", zone=zone.origin, error=error)
        finally:
            self.outcome.finish(problem)

    def _is_wanted(self) -> bool:
        zone = self._zone
        return zone.header is None and not zone.retired and zone.config == self._config

    async def _load(self, path: Path) -> None:
        zone, publisher = self._zone, self._shared.publisher
        try:
            age = max(0.0, time.time() - path.stat().st_mtime)
        except OSError as error:
            raise SecondarydError(f"cannot read {path}: {reason(error)}") from None
        written_at, progress = publisher.now() - age, Progress("file", str(path), publisher.now())
        with publisher.draft(zone) as draft:
            async with self._shared.readers:
                soa = await read_into(draft, path, zone, progress)
                fields = Soa.from_rdata(soa.rdata)
                if age >= fields.expire:
                    raise BadVersion(f"{path} was written {int(age):,}s ago, and its SOA expire is {fields.expire:,}s")
                await publisher.prepare(zone, draft, soa, progress, incremental=False)
            await publisher.publish_seed(
                zone, draft, written_at + fields.expire, f"seeded from {path}", self._is_wanted
            )
        self.outcome.brought_new_version = True
        zone.last_success = f"seeded from {path}"
        log.info("zone seeded", zone=zone.origin, file=path, serial=fields.serial, records=progress.records)
        zone.source.store_changed()
