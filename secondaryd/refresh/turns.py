"""Where a zone's primaries meet: whose attempt begins, whose transfer starts, and whose version is committed. No I/O.

A transfer that is under way is never given up for another. If it is slow, another runs beside it.
"""

import math
from collections.abc import Sequence

from secondaryd.refresh import timers
from secondaryd.refresh.crowd import Crowd
from secondaryd.refresh.primary import NO_SERIAL, PrimaryState
from secondaryd.refresh.steps import (
    IDLE,
    Asking,
    Committing,
    InAttempt,
    Queued,
    Ready,
    Receiving,
    Transferring,
)
from secondaryd.wire.serial import is_newer

Candidate = tuple[PrimaryState, Ready]


def attempt_time(
    primary: PrimaryState,
    primaries: Sequence[PrimaryState],
    served: int | None,
    now: float,
    crowd: Crowd,
) -> float:
    """When an attempt that is due may begin. If it will probably only confirm another's result, it lets that go first.

    It gives way for longer while that primary is delivering to a crowd of zones, so that those are served sooner.
    """
    if primary.fault or primary.may_know_better:
        return now
    for leader in primaries:
        since = None if leader.fault else _leads_since(leader, primary, served, now)
        if since is None:
            continue
        if now < primary.due + timers.LONGEST_YIELD and crowd.is_served_by(leader.remote):
            return min(now + timers.YIELD_STEP, primary.due + timers.LONGEST_YIELD)
        begin_at = min(since, primary.due) + timers.HEAD_START  # The leader may make one attempt after another.
        if now < begin_at:
            return begin_at
    return now


def _leads_since(leader: PrimaryState, primary: PrimaryState, served: int | None, now: float) -> float | None:
    """From when the leader's present or last attempt has done what the primary's would, if it has."""
    told = primary.told
    step = leader.step
    if told is not None and told != served:
        is_newer_version = told != NO_SERIAL and (served is None or is_newer(told, served))
        return step.attempt.began_at if is_newer_version and isinstance(step, Transferring) else None
    if isinstance(step, InAttempt):
        return step.attempt.began_at
    is_routine = leader is primary and told is None
    if is_routine or leader.misses or leader.succeeded_at is None or now > leader.succeeded_at + timers.LONGEST_YIELD:
        return None
    return leader.succeeded_at


def may_skip_query(primary: PrimaryState, primaries: Sequence[PrimaryState]) -> bool:
    """Whether its transfer could start at once, if an SOA reply showed a version that we want."""
    if primary.fault or primary.misses or primary.failed_transfers:
        return False
    return not any(map(_holds_up_transfers, primaries))


def _holds_up_transfers(primary: PrimaryState) -> bool:
    return primary.may_know_better or isinstance(primary.step, Transferring)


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
        if isinstance(other.step, (Queued, Receiving)):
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
