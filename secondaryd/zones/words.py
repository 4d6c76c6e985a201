"""The words that commands give, and the way back to the version that a word names. No I/O."""

import time
from collections.abc import Iterable

from secondaryd.errors import SecondarydError
from secondaryd.store.data.journal import Step
from secondaryd.store.header import FOREVER
from secondaryd.wire.fleet import MAX_STAMP, Word, next_stamp
from secondaryd.wire.serial import is_newer
from secondaryd.zones.state import ZoneState


def rollback(zone: ZoneState, target: Step, author: str, *, is_reused: bool) -> Word:
    """A second rollback still undoes all that the first did."""
    assert zone.header
    before = zone.word
    undone = zone.header.serial
    if before and before.is_rollback and is_newer(before.undone, undone):
        undone = before.undone
    return Word(_stamp_after(before), True, is_reused, target.serial, target.digest, undone, author)


def release(zone: ZoneState, author: str, *, is_forced: bool) -> Word | None:
    """A server that knows of no rollback gives a word only by force, since that may end one that it has not heard."""
    before = zone.word
    if before and (before.is_rollback or is_forced):
        return before._replace(stamp=_stamp_after(before), is_rollback=False, author=author)
    return Word(_stamp_after(None), False, False, 0, 0, 0, author) if is_forced else None


def _stamp_after(before: Word | None) -> int:
    stamp = next_stamp(before, time.time())
    if stamp >= MAX_STAMP:
        raise SecondarydError("the zone's last word has the highest stamp there is, so only --local can work")
    return stamp


def may_spread(zone: ZoneState, target: Step, now: float) -> bool:
    """A version whose own time has run out lives on that of the one it replaces. That stays on one server.

    Raises SecondarydError if this server is itself a follower, where the command is surely meant for the fleet.
    """
    assert zone.header
    if target.deadline is None or target.deadline > now or zone.header.deadline == FOREVER:
        return True
    if any(primary.follow_rollback for primary in zone.config.primaries):
        raise SecondarydError(
            f"serial {target.serial} has expired, so no follower may serve it; --local restores it on this server alone"
        )
    return False


def steps_to_undo(newest_first: Iterable[Step], word: Word, now: float) -> list[Step]:
    """The oldest first. Empty unless the journal has the restored version, with time of its own left."""
    found = []
    for step in newest_first:
        found.append(step)
        if word.is_restored_in(step.serial, step.digest):
            return found[::-1] if step.deadline is not None and now < step.deadline < FOREVER else []
    return []
