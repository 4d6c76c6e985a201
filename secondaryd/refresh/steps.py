"""The steps that one primary of one zone goes through, and the moves between them.

A way from Idle back to Idle is an *attempt*. Its usual courses are:

    Idle -> Asking -> Idle                                                       It has nothing new for us.
    Idle -> Asking -> Ready -> Queued -> Receiving -> Received -> Committing -> Idle
    Idle -> Queued -> Receiving -> Received -> Committing -> Idle                A secondaryd has announced it.
    Idle -> Queued -> Receiving -> [AskingTimer ->] Received -> Committing -> Idle    We have no copy yet.

MOVES has them all. Times are on the store's clock.
"""

from dataclasses import dataclass
from typing import NamedTuple

from secondaryd.errors import Fault
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh.questions import Method


class Attempt(NamedTuple):
    """An attempt serves the operator's commands up to number `command`."""

    began_at: float
    command: int
    takes_edns: bool = True


@dataclass(slots=True)
class Paused:
    """The zone's settings are changing."""


@dataclass(slots=True)
class Idle:
    """The primary waits until it is due."""


@dataclass(slots=True)
class Asking:
    """We have asked for its serial. `first_fault` is why the SOA query failed, if a transfer now stands in for it."""

    attempt: Attempt
    method: Method
    first_fault: Fault | None = None


@dataclass(slots=True)
class Ready:
    """It has a version that we want. Another primary's transfer may have the first try."""

    attempt: Attempt
    reply: SerialReply


@dataclass(slots=True)
class Queued:
    """Our transfer waits behind those of its other zones. No other primary's starts before `patient_until`.

    There is no `reply` if we did not ask for the serial first.
    """

    attempt: Attempt
    reply: SerialReply | None
    method: Method
    patient_until: float


@dataclass(slots=True)
class Receiving:
    """The transfer is under way. The fields are those of Queued."""

    attempt: Attempt
    reply: SerialReply | None
    method: Method
    patient_until: float


@dataclass(slots=True)
class Received:
    """The transfer is complete. It waits here while another primary's version is being committed."""

    attempt: Attempt
    reply: SerialReply
    method: Method
    soa_expire: int


@dataclass(slots=True)
class AskingTimer:
    """The transfer came without the expire timer, which an SOA reply may yet give. The rest is as in Asking."""

    attempt: Attempt
    method: Method
    received: Received
    first_fault: Fault | None = None


@dataclass(slots=True)
class Committing:
    """The version is being checked and stored."""

    attempt: Attempt
    reply: SerialReply
    method: Method


Transferring = Queued | Receiving | AskingTimer | Received | Committing
InAttempt = Asking | Ready | Transferring
Step = Paused | Idle | InAttempt

PAUSED = Paused()
IDLE = Idle()

# Whenever the stored version changes under a transfer, the primary's last reply is judged afresh.
_JUDGED = {Ready, Idle}

# Besides these, any step can become Paused. A move to the same step is a new try, with another method.
MOVES: dict[type[Step], set[type[Step]]] = {
    Paused: {Idle},
    Idle: {Asking, Queued},
    Asking: {Asking, *_JUDGED},
    Ready: {Queued, *_JUDGED},
    Queued: {Asking, Receiving, *_JUDGED},
    Receiving: {Asking, Receiving, AskingTimer, Received, *_JUDGED},
    AskingTimer: {AskingTimer, Received, Idle},
    Received: {Committing, *_JUDGED},
    Committing: {Receiving, *_JUDGED},
}
