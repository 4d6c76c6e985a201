"""Every command that the daemon takes, each declared once. Its handler is in `daemon/handlers.py`.

Clients and daemons of different releases talk to each other, so a command may only gain fields that have defaults.
Zones are names in wire format and lower case.
"""

from typing import Annotated

from msgspec import Meta, Struct

from secondaryd.control.protocol import Command, StreamCommand
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.resolver.report import CachePage, CacheQuery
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
    Status,
    Verification,
    VersionInfo,
    ZoneStatus,
)
from secondaryd.wire.record import Record

Id = Annotated[int, Meta(ge=0, lt=1 << 48)]
MAX_TEXT = 255


def is_short_text(text: str) -> bool:
    """Whether it may be an added zone's owner, template or primary."""
    return 0 < len(text) <= MAX_TEXT and text.isprintable()


class GetStatus(Command[Status], tag="status"):
    """The daemon with one zone, or with all. With `most`, the result is a ShortStatus with at most that many."""

    only_reads = True
    zone: bytes | None = None
    most: int | None = None


class ListZones(Command[list[str]], tag="zones"):
    """Some of the zones whose names begin with `prefix`, for a shell's completion."""

    only_reads = True
    prefix: str = ""


class RefreshZone(Command[ZoneStatus], tag="refresh"):
    """Ask the primaries now; `full` forces an AXFR. With `wait`, the result's `error` is the command's own."""

    zone: bytes
    full: bool = False
    wait: bool = True


class RetransferZone(Command[ZoneStatus], tag="retransfer"):
    """Take the whole zone afresh, whatever its serial."""

    zone: bytes
    wait: bool = True


class RefreshAll(Command[RefreshSummary], tag="refresh-all"):
    """Ask the primaries of every secondary zone now."""

    route = "refresh"
    wait: bool = True


class Notify(Command[list[NotifyOutcome]], tag="notify"):
    """Send NOTIFY for one zone, or for every served zone that has somebody to notify."""

    zone: bytes | None = None
    wait: bool = True


class AddZone(Command[bool], tag="add"):
    """Follow one more zone. The result is False if it had been added with these same settings."""

    zone: bytes
    primaries: tuple[str, ...] = ()
    template: str | None = None


class NewKey(Struct, forbid_unknown_fields=True):
    """A TSIG key. Its secret is in base64."""

    name: str
    secret: str
    algorithm: str = "hmac-sha256"

    def __repr__(self) -> str:
        return f"NewKey({self.name!r})"


class ZoneTerms(Struct, kw_only=True, forbid_unknown_fields=True):
    """The settings of a zone that is added. A primary is an address, or the name of a remote."""

    primaries: tuple[str, ...] = ()
    template: str | None = None
    owner: str | None = None
    key: NewKey | None = None


class AddZones(Command[Added], tag="add-zones"):
    """Follow more zones, by name, in one commit. With `replace`, those that were added before get the new settings."""

    zones: dict[str, ZoneTerms]
    replace: bool = False


class RemoveZone(Command[bytes], tag="remove"):
    """Remove an added zone. The result is the catalog that goes on serving it, and empty if none does."""

    zone: bytes


class Reload(Command[Reloaded], tag="reload"):
    """Read one zone's file again, or the configuration and every zone file."""

    zone: bytes | None = None


class Restart(Command[Restarted], tag="restart"):
    """Hand over to the installed version. It is an earlier release that hears this, so it must stay as it is."""


class TailQueries(StreamCommand[SeenQueries], tag="tail"):
    """Queries as they pass. It never ends, and the first result comes as soon as they are being collected."""

    only_reads = True
    zone: bytes | None = None


class Export(StreamCommand[list[Record]], tag="export"):
    """One version of the zone, SOA first."""

    only_reads = True
    zone: bytes


class GetHistory(Command[list[VersionInfo]], tag="history"):
    """The zone's versions, the oldest first."""

    only_reads = True
    zone: bytes


class GetJournalStep(StreamCommand[list[Record]], tag="step"):
    """As in an IXFR: the old SOA, what was removed, the new SOA, and what was added."""

    only_reads = True
    zone: bytes
    step: Id


class DiffVersions(Command[list[str]], tag="diff"):
    """The lines that `secondaryd diff` prints for the serials `start` and `end`, if they are few."""

    only_reads = True
    zone: bytes
    start: int | None = None
    end: int | None = None
    signatures: bool = False


class HoldZone(Command[bool], tag="hold"):
    """Take no new versions. The result is whether the zone was not held already."""

    zone: bytes


class ReleaseZone(Command[bool], tag="release"):
    """The result is whether a hold was ended. If not, the version that was kept back has been accepted.

    With `local`, followers are not told. With `followers`, they are told even if this server knows of no rollback.
    """

    zone: bytes
    local: bool = False
    followers: bool = False


class AcceptVersion(Command[bool], tag="accept"):
    """Serve the version that was kept back, which must have that serial. The result is always False."""

    zone: bytes
    serial: int


class RollBackZone(Command[RolledBack], tag="rollback"):
    """Undo that step of the journal and all after it, and hold the zone. With `local`, followers are not told.

    Without a step it goes back to the serial `to`, or else to the version before the last change.
    """

    zone: bytes
    first_step: Id | None = None
    dry_run: bool = False
    local: bool = False
    to: int | None = None


class UndoReset(Command[RolledBack], tag="undo-reset"):
    """Serve again the version that a catalog's reset has taken out of service, and hold the zone."""

    zone: bytes
    dry_run: bool = False


class VerifyZones(Command[Verification], tag="verify"):
    """Reread one zone or all, and begin to repair those that are damaged."""

    zone: bytes | None = None


class GetReadiness(Command[ReadyStatus], tag="ready"):
    """Whether the server should be given traffic, as `/readyz` says."""

    only_reads = True


class Drain(Command[bool], tag="drain"):
    """Say that the server is not ready, while it goes on answering. The result is whether that is new."""


class Undrain(Command[bool], tag="undrain"):
    """End that. The result is whether the server was drained."""


class ListDownstreams(Command[list[NotifiedServer]], tag="downstreams"):
    """The servers that this one notifies, and how far each is behind."""

    only_reads = True


class PurgeZone(Command[RemovedZoneStatus], tag="purge"):
    """Delete what is kept of a removed zone."""

    zone: bytes


class FlushName(Command[list[Outcome]], tag="flush"):
    """Flush a name from caches now."""

    request: FlushRequest


class ExpireName(Command[list[Outcome]], tag="expire"):
    """The former name of `flush`."""

    request: FlushRequest


class ListCache(Command[CachePage], tag="cache"):
    """One page of what the resolver holds."""

    only_reads = True
    query: CacheQuery
