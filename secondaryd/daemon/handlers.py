"""Carries out the commands of `control/commands.py`, which says what each does."""

from collections.abc import AsyncGenerator
from typing import Protocol

import trio

from secondaryd.control import commands
from secondaryd.control.additions import additions_for
from secondaryd.control.handling import Handlers, handler, in_frames
from secondaryd.daemon import all_zones
from secondaryd.daemon.credentials import unused_certificate_problems
from secondaryd.daemon.own_resolver import flush_by_hand
from secondaryd.daemon.reports import DaemonReports, ReportedParts
from secondaryd.daemon.scrubber import Scrubber
from secondaryd.errors import SecondarydError
from secondaryd.fanout.request import Outcome
from secondaryd.report import changes
from secondaryd.resolver.report import CachePage
from secondaryd.status import (
    Added,
    NotifiedServer,
    NotifyOutcome,
    ReadyStatus,
    RefreshSummary,
    Reloaded,
    RemovedZoneStatus,
    Restarted,
    RolledBack,
    SeenQueries,
    Verification,
    ZoneStatus,
)
from secondaryd.store import zone_list
from secondaryd.store.offline import stored_records
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text
from secondaryd.zones.report import own_problem
from secondaryd.zones.state import ZoneState

RELEASE_WAIT = 5.0
LISTING_WAIT = 2.0
TAIL_INTERVAL = 0.1


class Parts(ReportedParts, Protocol):
    """The running main process."""

    scrubber: Scrubber

    async def restart(self) -> Restarted: ...


class DaemonHandlers(Handlers):
    def __init__(self, parts: Parts, reports: DaemonReports) -> None:
        self._parts = parts
        self._daemon = parts.daemon
        self._zones = parts.daemon.zones
        self._reports = reports
        super().__init__(reports)

    @handler
    async def refresh(self, command: commands.RefreshZone) -> ZoneStatus:
        zone = self._zones.get(command.zone)
        pending = zone.source.request(whole=command.full)
        if not command.wait:
            return self._reports.zone_status(zone)
        await pending.wait()
        status = self._reports.zone_status(zone)
        status.error = pending.error or own_problem(zone, status.announced_serial)
        return status

    @handler
    async def retransfer(self, command: commands.RetransferZone) -> ZoneStatus:
        return await self.refresh(commands.RefreshZone(command.zone, full=True, wait=command.wait))

    @handler
    async def refresh_all(self, command: commands.RefreshAll) -> RefreshSummary:
        return await all_zones.refresh_all(self._zones, self._daemon.store.now, wait=command.wait)

    @handler
    async def notify(self, command: commands.Notify) -> list[NotifyOutcome]:
        now = self._daemon.store.now()
        return await all_zones.notify(self._zones, self._daemon.notifier, command.zone, now, wait=command.wait)

    @handler
    async def add(self, command: commands.AddZone) -> bool:
        terms = commands.ZoneTerms(primaries=command.primaries, template=command.template)
        return bool((await self.add_zones(commands.AddZones({name_to_text(command.zone): terms}))).added)

    @handler
    async def add_zones(self, command: commands.AddZones) -> Added:
        done = await self._daemon.added.add_all(await additions_for(command.zones), replace=command.replace)
        await self._until_listed()
        return done

    async def _until_listed(self) -> None:
        with trio.move_on_after(LISTING_WAIT):
            await self._daemon.producers.caught_up()

    @handler
    async def remove(self, command: commands.RemoveZone) -> bytes:
        catalog = await self._daemon.added.remove(command.zone)
        await self._until_listed()
        return catalog or b""

    @handler
    async def ready(self, command: commands.GetReadiness) -> ReadyStatus:
        return await self._reports.readiness()

    @handler
    async def drain(self, command: commands.Drain) -> bool:
        return await self._daemon.readiness.set_drained(True)

    @handler
    async def undrain(self, command: commands.Undrain) -> bool:
        return await self._daemon.readiness.set_drained(False)

    @handler
    async def downstreams(self, command: commands.ListDownstreams) -> list[NotifiedServer]:
        return await self._daemon.notifier.status()

    @handler
    async def reload(self, command: commands.Reload) -> Reloaded:
        if command.zone is None:
            result, readings = await self._daemon.reload()
            readings = self._daemon.parse_unused_seeds() | readings
            result.problems += await trio.to_thread.run_sync(unused_certificate_problems, self._daemon.config)
        elif (zone := self._zones.get(command.zone)).config.is_primary:
            result = Reloaded()
            readings = {zone.origin: zone.source.request(whole=False)}
        else:
            raise SecondarydError(f"{name_to_text(zone.origin)} is a secondary zone, with no file; use `refresh`")
        listed = {*result.added, *result.changed}
        for origin, reading in readings.items():
            await reading.wait()
            if reading.error:
                result.problems.append(reading.error)
            elif reading.brought_new_version and name_to_text(origin) not in listed:
                result.changed.append(name_to_text(origin))
        return result

    @handler
    async def restart(self, command: commands.Restart) -> Restarted:
        return await self._parts.restart()

    @handler
    async def tail(self, command: commands.TailQueries) -> AsyncGenerator[SeenQueries, None]:
        """Results go out even when they are empty, which is how we learn that the client has left."""
        if command.zone and self._parts.resolver is None:
            self._zones.get(command.zone)  # Only a resolver is asked about other zones than ours.
        with self._parts.traffic.tail(command.zone and command.zone.lower()) as tail:
            while True:
                yield tail.take()
                await trio.sleep(TAIL_INTERVAL)

    @handler
    def export(self, command: commands.Export) -> AsyncGenerator[list[Record], None]:
        return in_frames(stored_records(self._daemon.store.database, command.zone))

    @handler
    async def hold(self, command: commands.HoldZone) -> bool:
        return await self._daemon.versions.hold(self._zones.get(command.zone))

    @handler
    async def release(self, command: commands.ReleaseZone) -> bool:
        """The hold ends whether or not a primary answers, so an answer is awaited only briefly."""
        zone = self._zones.get(command.zone)
        was_held = await self._daemon.versions.release(zone, local=command.local, followers=command.followers)
        await _ask_source(zone, patiently=was_held or zone.config.is_primary)
        return was_held

    @handler
    async def accept(self, command: commands.AcceptVersion) -> bool:
        zone = self._zones.get(command.zone)
        await self._daemon.versions.accept(zone, command.serial)
        await _ask_source(zone, patiently=zone.config.is_primary)
        return False

    @handler
    async def rollback(self, command: commands.RollBackZone) -> RolledBack:
        zone = self._zones.get(command.zone)
        versions = self._daemon.versions
        first_step = command.first_step
        if first_step is None:
            word = zone.rollback
            if word and zone.known and zone.known.via and command.to in (None, word.serial) and not command.local:
                return RolledBack(word.serial, word.undone, [], spreads=True)
            first_step = changes.first_step_to_undo(versions.history(zone), command.to)
        return await versions.rollback(zone, first_step, dry_run=command.dry_run, local=command.local)

    @handler
    async def undo_reset(self, command: commands.UndoReset) -> RolledBack:
        return await self._daemon.versions.undo_reset(self._zones.get(command.zone), dry_run=command.dry_run)

    @handler
    async def verify(self, command: commands.VerifyZones) -> Verification:
        return await self._parts.scrubber.check(command.zone and self._zones.get(command.zone).origin)

    @handler
    async def purge(self, command: commands.PurgeZone) -> RemovedZoneStatus:
        with self._daemon.store.read() as txn:
            is_kept = bool(zone_list.all_kept_of(txn, command.zone))
        if command.zone in self._zones.served and not is_kept:
            name = name_to_text(command.zone)
            raise SecondarydError(f"{name} is being served; only a zone that was removed can be purged")
        return await self._daemon.removed.purge(command.zone)

    @handler
    async def list_cache(self, command: commands.ListCache) -> CachePage:
        if self._parts.resolver is None:
            raise SecondarydError("there is no resolver; the configuration has no [resolver] table")
        return await self._parts.resolver.list_cache(command.query)

    @handler
    async def flush(self, command: commands.FlushName) -> list[Outcome]:
        return await flush_by_hand(command.request, self._daemon.originator, self._parts.resolver)

    @handler
    async def expire(self, command: commands.ExpireName) -> list[Outcome]:
        return await self.flush(commands.FlushName(command.request))


async def _ask_source(zone: ZoneState, *, patiently: bool) -> None:
    pending = zone.source.request(whole=False)
    with trio.move_on_after(RELEASE_WAIT if patiently else 0):
        await pending.wait()
