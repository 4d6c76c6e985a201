"""Carries out what the control socket and the HTTP listener ask."""

import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

import trio

from secondaryd import __version__, log
from secondaryd.answer import codes
from secondaryd.config.schema import Config
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.pool import WorkerPool
from secondaryd.errors import SecondarydError
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.pace import Pace
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.status import (
    Event,
    NotifyOutcome,
    PrimaryTotals,
    QueryCounts,
    RefreshSummary,
    Reloaded,
    RemovedZoneStatus,
    Restarted,
    RolledBack,
    Status,
    VersionInfo,
    ZoneStatus,
)
from secondaryd.store.additions import Addition
from secondaryd.store.offline import stored_records
from secondaryd.store.store import Store
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.traffic.tail import QueryTail
from secondaryd.transfer import commands
from secondaryd.transfer.added import AddedZones
from secondaryd.transfer.report import own_problem, zone_status
from secondaryd.transfer.serve.requests import Requests
from secondaryd.transfer.state import PendingCommand, ZoneState
from secondaryd.transfer.zones import Zones
from secondaryd.wire.build import COMPILED
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text, rcode_to_text

if TYPE_CHECKING:
    from secondaryd.fanout.originator import Originator
    from secondaryd.resolver.process import ResolverProcess

RELEASE_WAIT = 5.0


class Parts(Protocol):
    """The running daemon."""

    config: Config
    listeners: Listeners
    store: Store
    zones: Zones
    added: AddedZones
    pool: WorkerPool
    requests: Requests
    traffic: TrafficMonitor
    originator: "Originator | None"
    resolver: "ResolverProcess | None"
    started_at: float

    def ready(self) -> bool: ...

    async def reload(self) -> tuple[Reloaded, dict[bytes, PendingCommand]]: ...

    async def restart(self) -> Restarted: ...


class DaemonControls:
    """See `control.api.Controls`."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._zones = parts, parts.zones
        self._versions = self._zones.versions
        self.ready, self.store_fault = parts.ready, parts.store.fault

    async def status(self, zone: bytes | None) -> Status:
        parts, zones, pace = self._parts, [], Pace()
        for state in list(parts.zones.served.values()) if zone is None else [parts.zones.get(zone)]:
            zones.append(self._zone_status(state))
            await pace.rest()
        return Status(
            version=__version__,
            compiled=COMPILED,
            pid=os.getpid(),
            uptime=time.monotonic() - parts.started_at,
            listen=[str(address) for address in parts.config.server.listen],
            workers=len(parts.pool.answering()),
            addresses_not_up=[str(address) for address in parts.listeners.not_up()],
            store_bytes=parts.store.database.size(),
            queries=self._query_counts(),
            zones=zones,
            removed_zones=await self._zones.removed.status() if zone is None else [],
            unusable_added_zones=self._unusable_added_zones() if zone is None else {},
            primaries=self._primary_totals() if zone is None else [],
            caches=parts.originator.status() if parts.originator else [],
            resolver=await parts.resolver.status() if parts.resolver else None,
            dnstap=parts.traffic.dnstap_status(),
            events=[Event(**entry._asdict()) for entry in log.recent],
        )

    def _zone_status(self, zone: ZoneState) -> ZoneStatus:
        status = zone_status(zone, self._parts.store.now())
        status.queries = self._parts.pool.queries_for(zone.origin)
        status.added = self._parts.added.has(zone.origin)
        if self._parts.originator and zone.config.caches:
            status.caches = self._parts.originator.zone_status(zone.origin)
        return status

    def _unusable_added_zones(self) -> dict[str, str]:
        return {name_to_text(origin): why for origin, why in self._parts.added.unusable.items()}

    def _primary_totals(self) -> list[PrimaryTotals]:
        totals = self._zones.primary_totals
        return [PrimaryTotals(address=address, **totals.of(address)) for address in sorted(totals.subjects())]

    def _query_counts(self) -> QueryCounts:
        totals = self._parts.pool.totals()
        return QueryCounts(
            udp=totals[codes.COUNT_UDP],
            tcp=totals[codes.COUNT_TCP],
            truncated=totals[codes.COUNT_TRUNCATED],
            rate_limited=totals[codes.COUNT_LIMITED],
            dropped=totals[codes.COUNT_DROPPED],
            rcodes={rcode_to_text(rcode): count for rcode, count in enumerate(totals[: codes.COUNT_UDP]) if count},
            transfers_out=self._parts.requests.transfers_out,
        )

    async def refresh(self, zone: bytes, *, full: bool, wait: bool) -> ZoneStatus:
        """With `wait`, the status's `error` is the command's own."""
        state = self._zones.get(zone)
        command = state.source.request(whole=full)
        if wait:
            await command.wait()
        status = self._zone_status(state)
        status.error = command.error or own_problem(state, status.announced_serial) if wait else status.error
        return status

    async def refresh_all(self, *, wait: bool) -> RefreshSummary:
        return await commands.refresh_all(self._zones, self._parts.store.now, wait=wait)

    async def notify(self, zone: bytes | None, *, wait: bool) -> list[NotifyOutcome]:
        return await commands.notify(self._zones, zone, self._parts.store.now(), wait=wait)

    async def add(self, zone: bytes, primaries: tuple[str, ...], template: str | None) -> bool:
        return await self._parts.added.add(zone, Addition(primaries, template))

    async def remove(self, zone: bytes) -> bytes | None:
        return await self._parts.added.remove(zone)

    async def reload(self, zone: bytes | None) -> Reloaded:
        if zone is None:
            result, readings = await self._parts.reload()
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
        return stored_records(self._parts.store.database, zone)

    def history(self, zone: bytes) -> list[VersionInfo]:
        return self._versions.history(self._zones.get(zone))

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        return self._versions.step_records(self._zones.get(zone), step)

    async def hold(self, zone: bytes) -> bool:
        return await self._versions.hold(self._zones.get(zone))

    async def release(self, zone: bytes) -> bool:
        """The hold ends whether or not a primary answers, so that is not waited for for long."""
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
        return await self._zones.removed.purge(zone)

    async def list_cache(self, query: CacheQuery) -> CachePage:
        if self._parts.resolver is None:
            raise SecondarydError("there is no resolver; the configuration has no [resolver] table")
        return await self._parts.resolver.list_cache(query)

    async def expire(self, request: FlushRequest) -> list[Outcome]:
        if self._parts.originator is None:
            raise SecondarydError("no caches are configured")
        return await self._parts.originator.expire_now(request)


async def _ask_source(zone: ZoneState, *, patiently: bool) -> None:
    command = zone.source.request(whole=False)
    with trio.move_on_after(RELEASE_WAIT if patiently else 0):
        await command.wait()
