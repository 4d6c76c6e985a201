"""What the HTTP listener, and the commands that change nothing, may ask of the daemon."""

from collections.abc import Iterator
from typing import Protocol

from secondaryd.report.activity import Minute
from secondaryd.report.figures import Figures
from secondaryd.report.overview import Overview, ZoneQuery
from secondaryd.status import (
    Event,
    ReadyStatus,
    Status,
    VersionInfo,
)
from secondaryd.wire.record import Record


class Controls(Protocol):
    """Zones are lower-case wire names. A failure, such as an unknown zone, is a SecondarydError."""

    async def status(self, zone: bytes | None) -> Status: ...

    async def overview(self, query: ZoneQuery) -> Overview:
        """Far quicker than the status of all zones, if there are many."""

    async def figures(self, with_queries: bool) -> Figures:
        """For the metrics of every zone."""

    def last_hour(self) -> list[Minute]: ...

    def events_of(self, zone: bytes) -> list[Event]:
        """The zone's last lines of the log, the oldest first."""

    def is_public(self, zone: bytes) -> bool:
        """Whether the zone has no `allow_query`, and anybody may transfer it."""

    def history(self, zone: bytes) -> list[VersionInfo]: ...

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        """As in an IXFR: the old SOA, what was removed, the new SOA, and what was added."""

    def store_fault(self) -> str | None:
        """Why the store is unusable, if it is."""

    async def readiness(self) -> ReadyStatus:
        """Whether start-up is over, and the server should be given traffic."""
