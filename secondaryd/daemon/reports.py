"""What the running daemon says of itself: its status, an overview of its zones, and the last hour."""

import os
import socket
import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn, Protocol

from secondaryd import __version__, log
from secondaryd.answer import codes
from secondaryd.daemon.daemon import Daemon
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.pool import WorkerPool
from secondaryd.report import advice
from secondaryd.report.activity import ActivityHistory, Counts, Minute
from secondaryd.report.census import ZoneGroup, ZoneGrouper, census_of
from secondaryd.report.figures import Figures, from_groups
from secondaryd.report.overview import Overview, ZoneQuery
from secondaryd.report.primaries import primaries_of
from secondaryd.report.selection import select
from secondaryd.report.zone_events import ZoneEvents
from secondaryd.runtime.pace import Pace
from secondaryd.status import (
    CacheStatus,
    Event,
    PrimaryTotals,
    QueryCounts,
    ReadyStatus,
    ReloadOutcome,
    Status,
    VersionInfo,
    XdpStatus,
    ZoneStatus,
)
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.wire.build import COMPILED
from secondaryd.wire.constants import ANY
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text, rcode_to_text, type_to_text
from secondaryd.zones.report import zone_status
from secondaryd.zones.state import ZoneState

if TYPE_CHECKING:
    from secondaryd.resolver.process import ResolverProcess


NOT_STARTED = "not ready"


class ReportedParts(Protocol):
    """The running daemon."""

    daemon: Daemon
    listeners: Listeners
    pool: WorkerPool
    traffic: TrafficMonitor
    resolver: "ResolverProcess | None"
    started_at: float

    def ready(self) -> bool: ...


class DaemonReports:
    """See `control.api.Controls`."""

    def __init__(self, parts: ReportedParts) -> None:
        self._parts, self._zones = parts, parts.daemon.zones
        self._activity, self._events = ActivityHistory(self._counts, self._lag), ZoneEvents()

    async def keep_history(self) -> NoReturn:
        """Only the status page needs it."""
        self._events = ZoneEvents()
        with log.watched_by(self._events.note):
            await self._activity.run()

    def last_hour(self) -> list[Minute]:
        return self._activity.last_hour()

    def events_of(self, zone: bytes) -> list[Event]:
        return [Event(**entry._asdict()) for entry in self._events.of(name_to_text(zone))]

    async def readiness(self) -> ReadyStatus:
        objection = await self._parts.daemon.readiness.objection() if self._parts.ready() else NOT_STARTED
        return ReadyStatus(ready=objection is None, reason=objection)

    def store_fault(self) -> str | None:
        return self._parts.daemon.store.fault()

    def is_public(self, zone: bytes) -> bool:
        config = self._zones.get(zone).config
        return config.allow_query is None and config.allow_transfer.allows_anybody()

    def history(self, zone: bytes) -> list[VersionInfo]:
        return self._parts.daemon.versions.history(self._zones.get(zone))

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        return self._parts.daemon.versions.step_records(self._zones.get(zone), step)

    async def overview(self, query: ZoneQuery) -> Overview:
        groups = await self._groups()
        page, matching = await select(groups, query, self._parts.pool.queries_for)
        return Overview(await self._status(page, of_daemon=True), census_of(groups), matching)

    async def figures(self, with_queries: bool) -> Figures:
        groups = await self._groups()
        queries_for = self._parts.pool.queries_for if with_queries else None
        zones = await from_groups(groups, self._parts.daemon.store.now, queries_for)
        return Figures(await self._status([], of_daemon=True), census_of(groups), zones)

    async def _groups(self) -> list[ZoneGroup]:
        daemon = self._parts.daemon
        failing_caches = await daemon.originator.failing_zones() if daemon.originator else {}
        maybe_overdue = await daemon.followers.maybe_overdue()
        grouper = ZoneGrouper(
            self.zone_status, daemon.store.now, failing_caches, daemon.followers.outages, maybe_overdue
        )
        return await grouper.group(list(self._zones.served.values()))

    async def status(self, zone: bytes | None) -> Status:
        listed = list(self._zones.served.values()) if zone is None else [self._zones.get(zone)]
        return await self._status(listed, of_daemon=zone is None)

    async def _status(self, listed: list[ZoneState], *, of_daemon: bool) -> Status:
        parts, zones, pace = self._parts, [], Pace()
        for state in listed:
            zones.append(self.zone_status(state))
            await pace.rest()
        server = parts.daemon.config.server
        return Status(
            version=__version__,
            host=socket.gethostname(),
            identity=server.given_name,
            compiled=COMPILED,
            pid=os.getpid(),
            uptime=time.monotonic() - parts.started_at,
            listen=[str(address) for address in server.listen],
            listen_tls=[str(address) for address in server.listen_tls],
            listen_quic=[str(address) for address in server.listen_quic],
            workers=len(parts.pool.answering()),
            addresses_not_up=[str(address) for address in parts.listeners.not_up()],
            store_bytes=parts.daemon.store.database.size(),
            store_fault=self.store_fault() if of_daemon else None,
            log_dropped=log.dropped(),
            queries=self._query_counts(),
            zones=zones,
            removed_zones=await parts.daemon.removed.status() if of_daemon else [],
            unusable_added_zones=self._unusable_added_zones() if of_daemon else {},
            primaries=await self._primaries() if of_daemon else [],
            caches=await self._caches(),
            resolver=await parts.resolver.status() if parts.resolver else None,
            dnstap=parts.traffic.dnstap_status(),
            xdp=self._xdp_status(),
            events=[Event(**entry._asdict()) for entry in log.recent],
            downstreams=await parts.daemon.notifier.status() if of_daemon else [],
            last_reload=self._last_reload(),
            is_drained=parts.daemon.readiness.is_drained,
        )

    def _last_reload(self) -> ReloadOutcome | None:
        daemon = self._parts.daemon
        if daemon.last_reload is None:
            return None
        when, error = daemon.last_reload
        return ReloadOutcome(ago=daemon.store.now() - when, error=error)

    def _xdp_status(self) -> XdpStatus | None:
        xdp = self._parts.listeners.xdp
        if xdp is None or self._parts.daemon.config.xdp is None:
            return None
        diverted = [share for worker in self._parts.pool.workers for share in worker.diverted]
        return XdpStatus(received=self._parts.pool.totals()[codes.COUNT_XDP], interfaces=xdp.status(diverted))

    def zone_status(self, zone: ZoneState) -> ZoneStatus:
        status = zone_status(zone, self._parts.daemon.store.now())
        status.queries = self._parts.pool.queries_for(zone.origin)
        status.added = self._parts.daemon.zones.roster.is_added(zone.origin)
        if self._parts.daemon.originator and zone.config.caches:
            status.caches = self._parts.daemon.originator.zone_status(zone.origin)
        if zone.is_held or zone.kept_back or zone.is_withheld:
            status.next_step = advice.in_one_line(status) or None
        return status

    def _unusable_added_zones(self) -> dict[str, str]:
        return {name_to_text(origin): why for origin, why in self._zones.roster.unusable.items()}

    async def _primaries(self) -> list[PrimaryTotals]:
        daemon = self._parts.daemon
        zones = list(self._zones.served.values())
        return await primaries_of(zones, daemon.followers.totals, daemon.followers.outages, daemon.store.now)

    def _query_counts(self) -> QueryCounts:
        totals = self._parts.pool.totals()
        return QueryCounts(
            udp=totals[codes.COUNT_UDP],
            tcp=totals[codes.COUNT_TCP],
            truncated=totals[codes.COUNT_TRUNCATED],
            rate_limited=totals[codes.COUNT_LIMITED],
            dropped=totals[codes.COUNT_DROPPED],
            rcodes={rcode_to_text(rcode): count for rcode, count in enumerate(totals[: codes.COUNT_UDP]) if count},
            transfers_out=self._parts.daemon.requests.transfers.sent,
            ipv6=totals[codes.COUNT_IPV6],
            types={_type_counted_at(slot): count for slot, count in enumerate(totals[codes.COUNT_TYPES :]) if count},
            bytes_in=totals[codes.COUNT_BYTES_IN],
            bytes_out=totals[codes.COUNT_BYTES_OUT],
            notifies=self._parts.daemon.requests.notifies_in,
        )

    async def _caches(self) -> list[CacheStatus]:
        return await self._parts.daemon.originator.status() if self._parts.daemon.originator else []

    async def _lag(self) -> float:
        return max((cache.lag for cache in await self._caches()), default=0.0)

    def _counts(self) -> Counts:
        queries = self._query_counts()
        totals = self._parts.daemon.followers.totals
        primaries = [totals.of(address) for address in totals.subjects()]
        counts: Counts = Counter({("responses", rcode): count for rcode, count in queries.rcodes.items()})
        counts["queries", "UDP"], counts["queries", "TCP"] = queries.udp, queries.tcp
        counts["transfers", "in"] = sum(primary["transfers"] for primary in primaries)
        counts["transfers", "out"] = queries.transfers_out
        counts["transfers", "failed refreshes"] = sum(primary["failures"] for primary in primaries)
        return counts


def _type_counted_at(slot: int) -> str:
    first_high = codes.COUNTED_TYPES - 3
    return type_to_text(slot if slot < first_high else ANY + slot - first_high) if slot else "other"
