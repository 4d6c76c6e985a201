"""What the main process holds in memory for each zone."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import trio

from secondaryd.config.schema import Remote, Zone
from secondaryd.errors import Fault
from secondaryd.peers.faults import Inability
from secondaryd.status import PrimaryStatus
from secondaryd.store.header import FOREVER, Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import HOLDS, KEPT_BACK, WORDS, Hold, KeptBack, KnownWord
from secondaryd.store.zone_list import former_version
from secondaryd.wire.fleet import Word

MAX_DOWNSTREAMS = 64
SignatureStage = Literal["valid", "running out", "expired"]


@dataclass(slots=True)
class Downstream:
    """`serial` is what it last said when asked. `has_followed` is None unless it is asked about the zone's word."""

    serial: int | None = None
    has_followed: bool | None = None
    notified_serial: int | None = None
    transferred_serial: int | None = None
    error: str | None = None


@dataclass(slots=True)
class Progress:
    kind: Literal["AXFR", "IXFR", "file"]
    source: str
    started_at: float
    phase: Literal["receiving", "verifying", "comparing"] = "receiving"
    records: int = 0
    size: int = 0


class Signatures(NamedTuple):
    """How a signed zone stands. `rrset` needs signing soonest, and `ends_at` is on the store's clock."""

    stage: SignatureStage
    ends_at: float
    rrset: str


class PendingCommand:
    """A refresh or a reading of a file that the operator has asked for. It is always finished, if only as a failure."""

    def __init__(self) -> None:
        self._done = trio.Event()
        self.error: str | None = None
        self.brought_new_version = False

    def finish(self, error: str | None) -> None:
        self.error = error
        self._done.set()

    async def wait(self) -> None:
        if not self._done.is_set():
            await self._done.wait()


class SourceReport(NamedTuple):
    """Times are on the store's clock."""

    error: str | None
    newest_known: int | None
    next_attempt_at: float | None
    succeeded_at: float | None
    progress: Progress | None
    primaries: list[PrimaryStatus]
    overdue_since: float | None = None


class SourceCondition(NamedTuple):
    """The part of a report that many zones have in common. `failing` has the addresses of primaries that fail.

    `upstream` says why no primary that answers can serve the zone, if that is so.
    """

    role: Literal["primary", "secondary"]
    cause: str | None = None
    failing: tuple[str, ...] = ()
    is_behind: bool = False
    is_transferring: bool = False
    upstream: Inability | None = None


class Source(Protocol):
    """Where a zone's versions come from: its primaries, or its file."""

    @property
    def condition(self) -> SourceCondition:
        """It must cost almost nothing, since a census reads that of every zone."""

    def start(self) -> None:
        """Look for a new version, under the zone's settings as they are now."""

    def pause(self) -> None:
        """End all work until the next `start`. What was begun before commits nothing. Commands go on waiting."""

    def stop(self, reason: str) -> None:
        """Pause for good, and fail the commands that are waiting."""

    def store_changed(self) -> None:
        """Called after every commit for the zone, its own included, and when the zone is frozen or thawed."""

    def notified(self, primaries: Collection[Remote], serial: int | None) -> None: ...

    def request(self, *, whole: bool) -> PendingCommand:
        """Look for a new version now. With `whole`, take the zone afresh whatever its serial."""

    def report(self, now: float) -> SourceReport: ...


class StoredZone(NamedTuple):
    """What the store holds of a zone, apart from its records. A reset has taken the `former` version out of service."""

    header: Header | None = None
    hold: Hold | None = None
    kept_back: KeptBack | None = None
    former: Header | None = None
    known: KnownWord | None = None

    @staticmethod
    def read(txn: Txn, origin: bytes) -> "StoredZone":
        known = WORDS.get(txn, origin)
        if header := txn.header(origin):
            return StoredZone(header, HOLDS.get(txn, origin), KEPT_BACK.get(txn, origin), known=known)
        former = former_version(txn, origin)
        return StoredZone(former=former, known=known) if former or known else NOTHING_STORED

    def renewed_as(self, other: "StoredZone") -> "StoredZone":
        """With the times of `other`, if that has the same version and has been renewed since."""
        ours = self.header
        theirs = other.header
        if not (ours and theirs and ours.version == theirs.version and ours.confirmed_at < theirs.confirmed_at):
            return self
        deadline = ours.deadline if theirs.deadline == FOREVER else max(ours.deadline, theirs.deadline)
        return self._replace(header=ours.replace(deadline=deadline, confirmed_at=theirs.confirmed_at))


NOTHING_STORED = StoredZone()


class ZoneState:
    """One zone. Only `ZoneTable` assigns `source`, and the fields down to `retired`.

    With `damage`, the stored copy is still answered from, but is not passed on and is being fetched again.
    A zone that `is_frozen` takes no version, as if it were held. One that is `retired` is no longer ours.
    A word that has been `heard` counts at once, though it has yet to be stored.
    `problem` is why its seed file was not loaded, or for a catalog, why its served version was not applied.
    """

    __slots__ = (
        "catalog", "config", "damage", "downstreams", "heard", "is_frozen", "last_success", "members_seen", "origin",
        "problem", "retired", "signatures", "source", "spread_notify", "stored", "unbroken_from", "verification_error",
    )  # fmt: skip

    def __init__(
        self,
        origin: bytes,
        config: Zone,
        catalog: bytes | None,
        stored: StoredZone,
        make_source: "Callable[[ZoneState], Source]",
    ) -> None:
        self.origin = origin
        self.config = config
        self.catalog = catalog
        self.stored = stored
        self.is_frozen = False
        self.heard: KnownWord | None = None
        self.damage: Fault | None = None
        self.retired = False
        self.problem: Fault | None = None
        self.verification_error: Fault | None = None
        self.signatures: Signatures | None = None
        self.last_success: str | None = None
        self.unbroken_from: int | None = None  # From this serial on, the journal shows every RRset that was changed.
        self.members_seen = 0  # For a produced catalog: the most that a consumer has shown, if more than we know
        self.downstreams: dict[str, Downstream] | None = None
        self.spread_notify: tuple[Remote, ...] | None = None  # If `notify` has host names: the list with addresses
        self.source = make_source(self)

    @property
    def header(self) -> Header | None:
        return self.stored.header

    @property
    def base(self) -> Header | None:
        """The version that the next one is compared with."""
        return None if self.damage else self.stored.header or self.stored.former

    @property
    def hold(self) -> Hold | None:
        return self.stored.hold

    @property
    def kept_back(self) -> KeptBack | None:
        return self.stored.kept_back

    @property
    def is_held(self) -> bool:
        return self.stored.hold is not None or self.is_frozen or self.rollback is not None

    @property
    def is_withheld(self) -> bool:
        """Whether it is a produced catalog that would take members away from those who have them from elsewhere."""
        return self.members_seen > 0

    @property
    def known(self) -> KnownWord | None:
        return self.heard or self.stored.known

    @property
    def word(self) -> Word | None:
        known = self.known
        return known.word if known else None

    @property
    def rollback(self) -> Word | None:
        """The word, if it is a rollback that this server obeys."""
        known = self.known
        return known.rollback if known else None

    @property
    def lacks_restored(self) -> bool:
        """Whether it is rolled back, and has yet to get the restored version."""
        word = self.rollback
        header = self.base and self.header
        return word is not None and not (header and word.is_restored_in(header.serial, header.content_digest))

    @property
    def notify_targets(self) -> tuple[Remote, ...]:
        return self.spread_notify or self.config.notify

    def notifies(self, target: Remote) -> bool:
        """It is usually the very object, and comparing it with each of the others is slow."""
        targets = self.notify_targets
        return id(target) in map(id, targets) or target in targets

    def time_left(self, now: float) -> float:
        """Zero or less when it is not being served."""
        header = self.stored.header
        return header.deadline - now if header else 0.0

    def downstream(self, address: str) -> Downstream:
        known = self.downstreams = self.downstreams or {}
        if found := known.get(address):
            return found
        if len(known) >= MAX_DOWNSTREAMS + len(self.notify_targets):
            del known[next(iter(known))]
        found = known[address] = Downstream()
        return found
