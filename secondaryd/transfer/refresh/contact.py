"""One primary's part in the refresh of one zone.

    PAUSED -> IDLE -> ASKING -> RENEWING -> IDLE
                         `----> READY -> QUEUED -> RECEIVING -> RECEIVED -> COMMITTING -> IDLE
                                                       `-> ASKING_TIMER -^

A way from IDLE back to IDLE is an *attempt*. A failure leads back to IDLE, or to the same phase with another method.
"""

import math
from enum import Enum, auto

from secondaryd.config.remotes import Remote
from secondaryd.peers.fair_queue import Priority
from secondaryd.transfer.refresh.questions import Method
from secondaryd.transfer.refresh.timers import SerialReply
from secondaryd.wire.constants import SOA


class Phase(Enum):
    PAUSED = auto()  # The zone's settings are changing.
    IDLE = auto()  # Waiting until it is due.
    ASKING = auto()  # We have asked for its serial.
    RENEWING = auto()  # It has our serial, and the later deadline is being stored.
    READY = auto()  # It has a version that we want, but another primary's transfer has the first try.
    QUEUED = auto()  # Our transfer waits behind those of its other zones.
    RECEIVING = auto()
    ASKING_TIMER = auto()  # The transfer came without the expire timer, which an SOA reply may yet give.
    RECEIVED = auto()  # Another primary's version is being committed.
    COMMITTING = auto()


PAUSED, IDLE, ASKING, RENEWING, READY, QUEUED, RECEIVING, ASKING_TIMER, RECEIVED, COMMITTING = Phase
TRANSFERRING = (QUEUED, RECEIVING, ASKING_TIMER, RECEIVED, COMMITTING)
BY_SOA = Method(SOA)


class Contact:
    """Times are on the store's clock."""

    __slots__ = (
        "ahead", "began_at", "command", "commands_served", "due", "error", "failed_at", "failed_transfers", "failures",
        "first_cause", "kept_back", "logged", "method", "misses", "not_before", "notified", "patient_until", "phase",
        "remote", "reply", "serial", "soa_expire", "succeeded_at", "takes_edns", "transfers",
    )  # fmt: skip

    def __init__(self, remote: Remote) -> None:
        self.remote = remote
        self.phase = PAUSED

        # The next attempt. `misses` counts those in a row that failed, or did not find a serial that we know of.
        self.due = math.inf
        self.not_before = -math.inf
        self.notified = False
        self.misses = self.failed_transfers = 0

        # The attempt under way. It serves the commands up to number `command`.
        self.began_at = self.patient_until = 0.0
        self.command = self.commands_served = self.soa_expire = 0
        self.method = BY_SOA
        self.takes_edns = True
        self.first_cause: str | None = None
        self.reply: SerialReply | None = None

        # What we have learnt. `ahead` is its serial, for as long as that is newer than ours.
        self.serial: int | None = None
        self.ahead: int | None = None
        self.kept_back: int | None = None  # The serial of its last version, if that was not accepted.
        self.succeeded_at: float | None = None
        self.failed_at: float | None = None
        self.error: str | None = None
        self.logged: str | None = None
        self.transfers = self.failures = 0

    def __repr__(self) -> str:
        return self.remote.name

    def query_priority(self) -> Priority:
        """NOTIFY moves a zone up one class, so that a storm for failing zones cannot crowd out a healthy one."""
        return _PRIORITIES[1 + (self.error is not None) - self.notified]

    def transfer_priority(self) -> Priority:
        return _PRIORITIES[2 if self.failed_transfers else 1 - self.notified]


_PRIORITIES = tuple(Priority)
