"""What the control socket and the HTTP listener may ask of the daemon."""

from collections.abc import Iterator
from typing import Protocol

from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.status import Reloaded, Status, ZoneStatus
from secondaryd.wire.record import Record


class Controls(Protocol):
    """Zones are lower-case wire names. A failure, such as an unknown zone, is a SecondarydError."""

    async def status(self, zone: bytes | None) -> Status: ...

    async def refresh(self, zone: bytes, *, full: bool, wait: bool) -> ZoneStatus:
        """Check the primaries now; `full` forces an AXFR. A failed attempt shows in the result's `error`."""

    async def reload(self, zone: bytes | None) -> Reloaded:
        """Read one zone's file again, or the configuration and every zone file."""

    def export(self, zone: bytes) -> Iterator[Record]:
        """One version of the zone, SOA first. A generator is closed when its reader leaves."""

    async def expire(self, request: FlushRequest) -> list[Outcome]: ...

    def ready(self) -> bool:
        """Whether start-up is over and questions are being answered."""
