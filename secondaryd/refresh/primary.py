"""One primary's part in the refresh of one zone."""

import math

from secondaryd.config.remotes import Remote
from secondaryd.errors import Fault
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.faults import Inability
from secondaryd.refresh.steps import MOVES, PAUSED, Step
from secondaryd.store.header import Header
from secondaryd.wire.fleet import FleetOption

NO_SERIAL = -1


class PrimaryState:
    """Its present step, when it is asked next, and what we have learnt of it. Times are on the store's clock."""

    __slots__ = (
        "ahead", "commands_served", "digest", "due", "failed_at", "failed_transfers", "failures", "fault",
        "inability", "kept_back", "left_behind", "logged", "misses", "not_before", "notified", "remote", "serial",
        "step", "succeeded_at", "told", "transfers",
    )  # fmt: skip

    def __init__(self, remote: Remote) -> None:
        self.remote = remote
        self.step: Step = PAUSED

        # The next attempt
        self.due = math.inf
        self.not_before = -math.inf  # Not even NOTIFY brings it sooner.
        self.notified = False
        self.told: int | None = None  # The serial in its last NOTIFY, or NO_SERIAL, until the attempt begins
        self.misses = 0  # Attempts in a row that failed, or did not find a serial that we know of
        self.failed_transfers = 0
        self.commands_served = 0

        # What it has
        self.serial: int | None = None
        self.digest: int | None = None
        self.left_behind: tuple[int, ...] = ()  # The digests that our serial had before we took this primary's
        self.inability: Inability | None = None  # What its last SOA reply said, if that had no serial
        self.ahead: int | None = None  # Its serial, for as long as that is newer than ours
        self.kept_back: int | None = None  # The serial of its last version, if that was not accepted

        # How it has fared
        self.succeeded_at: float | None = None
        self.failed_at: float | None = None
        self.fault: Fault | None = None
        self.logged: Fault | None = None
        self.transfers = 0
        self.failures = 0

    def __repr__(self) -> str:
        return self.remote.name

    def move(self, step: Step) -> None:
        """The only way in which `step` changes."""
        assert step is PAUSED or type(step) in MOVES[type(self.step)], f"{self.step} cannot become {step}"
        self.step = step

    @property
    def may_know_better(self) -> bool:
        """Whether we follow its rollbacks, and have yet to learn its word."""
        return self.remote.follow_rollback and self.succeeded_at is None and self.failed_at is None

    @property
    def is_secondaryd(self) -> bool:
        return FleetOption(self.digest).is_from_secondaryd

    def has_drifted_from(self, header: Header | None) -> bool:
        """Whether it has our serial with other content."""
        if header is None or self.serial != header.serial:
            return False
        return self.digest not in (None, header.content_digest)

    def query_priority(self) -> Priority:
        """NOTIFY moves a zone up one class, so that a storm for failing zones cannot crowd out a healthy one."""
        if self.fault:
            return Priority.ROUTINE if self.notified else Priority.DOUBTFUL
        return Priority.NOTIFIED if self.notified else Priority.ROUTINE

    def transfer_priority(self) -> Priority:
        if self.failed_transfers:
            return Priority.DOUBTFUL
        return Priority.NOTIFIED if self.notified else Priority.ROUTINE
