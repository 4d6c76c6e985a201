"""The two places where a zone's primaries meet: whose transfer starts, and whose version is committed. No I/O.

A transfer that is under way is never given up for another. If it is slow, another runs beside it.
"""

import math
from collections.abc import Sequence

from secondaryd.refresh import timers
from secondaryd.refresh.primary import PrimaryState
from secondaryd.refresh.steps import (
    IDLE,
    Asking,
    Committing,
    Queued,
    Ready,
    Receiving,
    Transferring,
)
from secondaryd.wire.serial import is_newer

Candidate = tuple[PrimaryState, Ready]


def best_ready(primaries: Sequence[PrimaryState]) -> Candidate | None:
    best = None
    for primary in primaries:
        if isinstance(primary.step, Ready) and (best is None or _is_better((primary, primary.step), best)):
            best = primary, primary.step
    return best


def _is_better(candidate: Candidate, rival: Candidate) -> bool:
    """First the one whose transfers have been failing least, then the one with the newer serial."""
    primary, ready = candidate
    other, other_ready = rival
    if primary.failed_transfers != other.failed_transfers:
        return primary.failed_transfers < other.failed_transfers
    return is_newer(ready.reply.serial, other_ready.reply.serial)


def start_time(candidate: Candidate, primaries: Sequence[PrimaryState], now: float, *, has_copy: bool) -> float:
    """When its transfer may start. A serial no newer than ours also waits a little for those yet to answer.

    So does any serial for a followed primary that has not been heard since the start, which may know of a rollback.
    """
    primary, ready = candidate
    goes_back = has_copy and primary.ahead is None
    start_at = -math.inf
    for other in primaries:
        if isinstance(other.step, Queued | Receiving):
            start_at = max(start_at, other.step.patient_until)
        elif isinstance(other.step, Transferring):
            return math.inf
        elif (goes_back or other.may_know_better) and _has_yet_to_answer(other, now):
            start_at = max(start_at, ready.attempt.began_at + timers.PATIENCE)
    return start_at


def _has_yet_to_answer(primary: PrimaryState, now: float) -> bool:
    return isinstance(primary.step, Asking) or (primary.step is IDLE and primary.due <= now + timers.HEAD_START)


def may_commit(primaries: Sequence[PrimaryState]) -> bool:
    """One at a time."""
    return not any(isinstance(other.step, Committing) for other in primaries)
