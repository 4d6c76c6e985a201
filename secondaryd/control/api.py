"""What the control socket and the HTTP listener may ask of the daemon."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Protocol

from secondaryd.control.activity import Minute
from secondaryd.control.overview import Overview, ZoneQuery
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.status import (
    Event,
    NotifyOutcome,
    RefreshSummary,
    Reloaded,
    RemovedZoneStatus,
    Restarted,
    RolledBack,
    Status,
    VersionInfo,
    ZoneStatus,
)
from secondaryd.traffic.tail import QueryTail
from secondaryd.wire.record import Record


class Controls(Protocol):
    """Zones are lower-case wire names. A failure, such as an unknown zone, is a SecondarydError."""

    async def status(self, zone: bytes | None) -> Status: ...

    async def overview(self, query: ZoneQuery) -> Overview:
        """Far quicker than the status of all zones, if there are many."""

    def last_hour(self) -> list[Minute]: ...

    def events_of(self, zone: bytes) -> list[Event]:
        """The zone's last lines of the log, the oldest first."""

    def is_public(self, zone: bytes) -> bool:
        """Whether the zone has no `allow_query`, and anybody may transfer it."""

    async def refresh(self, zone: bytes, *, full: bool, wait: bool) -> ZoneStatus:
        """Check the primaries now; `full` forces an AXFR. A failed attempt shows in the result's `error`."""

    async def refresh_all(self, *, wait: bool) -> RefreshSummary: ...

    async def notify(self, zone: bytes | None, *, wait: bool) -> list[NotifyOutcome]:
        """For one zone, or for every served zone that has somebody to notify."""

    async def add(self, zone: bytes, primaries: tuple[str, ...], template: str | None) -> bool:
        """False if the zone had been added with these same settings."""

    async def remove(self, zone: bytes) -> bytes | None:
        """Returns the catalog that goes on serving the zone, if one lists it."""

    async def reload(self, zone: bytes | None) -> Reloaded:
        """Read one zone's file again, or the configuration and every zone file."""

    async def restart(self) -> Restarted:
        """Hand over to the installed version. If that fails, this one goes on as before."""

    def tail(self, zone: bytes | None) -> AbstractContextManager[QueryTail]:
        """Collects queries for as long as it is open."""

    def export(self, zone: bytes) -> Iterator[Record]:
        """One version of the zone, SOA first. A generator is closed when its reader leaves."""

    def history(self, zone: bytes) -> list[VersionInfo]: ...

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        """As in an IXFR: the old SOA, what was removed, the new SOA, and what was added."""

    async def hold(self, zone: bytes) -> bool:
        """Returns whether it was not held already."""

    async def release(self, zone: bytes) -> bool:
        """Returns whether a hold was ended. If not, the version that was waiting has been accepted."""

    async def accept(self, zone: bytes, serial: int) -> None:
        """The version that is waiting, which must have that serial."""

    async def rollback(self, zone: bytes, first_step: int, *, dry_run: bool) -> RolledBack:
        """Undo that step of the journal and all after it."""

    async def purge(self, zone: bytes) -> RemovedZoneStatus: ...

    async def list_cache(self, query: CacheQuery) -> CachePage:
        """One page of what the resolver holds."""

    async def expire(self, request: FlushRequest) -> list[Outcome]: ...

    def store_fault(self) -> str | None:
        """Why the store is unusable, if it is."""

    def ready(self) -> bool:
        """Whether start-up is over and questions are being answered."""
