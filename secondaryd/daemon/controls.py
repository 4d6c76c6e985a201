"""Carries out what the control socket and the HTTP listener ask."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Protocol

import trio

from secondaryd.daemon.reports import DaemonReports, ReportedParts
from secondaryd.errors import SecondarydError
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.status import (
    NotifyOutcome,
    RefreshSummary,
    Reloaded,
    RemovedZoneStatus,
    Restarted,
    RolledBack,
    VersionInfo,
    ZoneStatus,
)
from secondaryd.store.offline import stored_records
from secondaryd.store.tables import Addition
from secondaryd.traffic.tail import QueryTail
from secondaryd.transfer import commands
from secondaryd.transfer.report import own_problem
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

RELEASE_WAIT = 5.0


class Parts(ReportedParts, Protocol):
    """The running daemon."""

    def ready(self) -> bool: ...

    async def restart(self) -> Restarted: ...


class DaemonControls:
    """See `control.api.Controls`."""

    def __init__(self, parts: Parts, reports: DaemonReports) -> None:
        self._parts, self._zones, self._reports = parts, parts.daemon.zones, reports
        self.status, self.overview = reports.status, reports.overview
        self.last_hour, self.events_of = reports.last_hour, reports.events_of
        self._versions = parts.daemon.versions
        self.ready, self.store_fault = parts.ready, parts.daemon.store.fault

    def is_public(self, zone: bytes) -> bool:
        config = self._zones.get(zone).config
        return config.allow_query is None and config.allow_transfer.allows_anybody()

    async def refresh(self, zone: bytes, *, full: bool, wait: bool) -> ZoneStatus:
        """With `wait`, the status's `error` is the command's own."""
        state = self._zones.get(zone)
        command = state.source.request(whole=full)
        if wait:
            await command.wait()
        status = self._reports.zone_status(state)
        status.error = command.error or own_problem(state, status.announced_serial) if wait else status.error
        return status

    async def refresh_all(self, *, wait: bool) -> RefreshSummary:
        return await commands.refresh_all(self._zones, self._parts.daemon.store.now, wait=wait)

    async def notify(self, zone: bytes | None, *, wait: bool) -> list[NotifyOutcome]:
        return await commands.notify(
            self._zones, self._parts.daemon.notifier, zone, self._parts.daemon.store.now(), wait=wait
        )

    async def add(self, zone: bytes, primaries: tuple[str, ...], template: str | None) -> bool:
        return await self._parts.daemon.added.add(zone, Addition(primaries, template))

    async def remove(self, zone: bytes) -> bytes | None:
        return await self._parts.daemon.added.remove(zone)

    async def reload(self, zone: bytes | None) -> Reloaded:
        if zone is None:
            result, readings = await self._parts.daemon.reload()
        elif (state := self._zones.get(zone)).config.file:
            result, readings = Reloaded(), {zone: state.source.request(whole=False)}
        else:
            raise SecondarydError(f"{name_to_text(zone)} is a secondary zone, with no file; use `refresh`")
        listed = {*result.added, *result.changed}
        for origin, reading in readings.items():
            await reading.wait()
            if reading.error:
                result.problems.append(reading.error)
            elif reading.brought_new_version and name_to_text(origin) not in listed:
                result.changed.append(name_to_text(origin))
        return result

    async def restart(self) -> Restarted:
        return await self._parts.restart()

    def tail(self, zone: bytes | None) -> AbstractContextManager[QueryTail]:
        return self._parts.traffic.tail(zone and self._zones.get(zone).origin)

    def export(self, zone: bytes) -> Iterator[Record]:
        return stored_records(self._parts.daemon.store.database, zone)

    def history(self, zone: bytes) -> list[VersionInfo]:
        return self._versions.history(self._zones.get(zone))

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        return self._versions.step_records(self._zones.get(zone), step)

    async def hold(self, zone: bytes) -> bool:
        return await self._versions.hold(self._zones.get(zone))

    async def release(self, zone: bytes) -> bool:
        """The hold ends whether or not a primary answers, so an answer is awaited only briefly."""
        state = self._zones.get(zone)
        was_held = await self._versions.release(state)
        await _ask_source(state, patiently=was_held or bool(state.config.file))
        return was_held

    async def accept(self, zone: bytes, serial: int) -> None:
        await self._versions.accept(state := self._zones.get(zone), serial)
        await _ask_source(state, patiently=bool(state.config.file))

    async def rollback(self, zone: bytes, first_step: int, *, dry_run: bool) -> RolledBack:
        return await self._versions.rollback(self._zones.get(zone), first_step, dry_run=dry_run)

    async def purge(self, zone: bytes) -> RemovedZoneStatus:
        if zone in self._zones.served:
            raise SecondarydError(f"{name_to_text(zone)} is being served; only a zone that was removed can be purged")
        return await self._parts.daemon.removed.purge(zone)

    async def list_cache(self, query: CacheQuery) -> CachePage:
        if self._parts.resolver is None:
            raise SecondarydError("there is no resolver; the configuration has no [resolver] table")
        return await self._parts.resolver.list_cache(query)

    async def expire(self, request: FlushRequest) -> list[Outcome]:
        if self._parts.daemon.originator is None:
            raise SecondarydError("no caches are configured")
        return await self._parts.daemon.originator.expire_now(request)


async def _ask_source(zone: ZoneState, *, patiently: bool) -> None:
    command = zone.source.request(whole=False)
    with trio.move_on_after(RELEASE_WAIT if patiently else 0):
        await command.wait()
