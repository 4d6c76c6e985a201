"""A zone's state, as `status` shows it."""

import math
import time
from typing import Literal

from secondaryd import status
from secondaryd.store.header import FOREVER
from secondaryd.wire.fleet import Word
from secondaryd.wire.text import name_to_text
from secondaryd.zones.admission import PAST_LIMIT, kept_back_text
from secondaryd.zones.state import Downstream, Progress, SourceReport, ZoneState

HELD_AT_UNDONE = "held at a version that this server's rollback had undone"


def zone_status(zone: ZoneState, now: float) -> status.ZoneStatus:
    header, file, source = zone.header, zone.config.file, zone.source.report(now)
    problems = source.error, own_problem(zone, source.newest_known), zone.verification_error
    error = (
        source.error if zone.config.is_primary and source.error else "; ".join(map(str, filter(None, problems))) or None
    )
    state = _state(zone, now, has_error=error is not None, is_left_behind=is_left_behind(source))
    awaits_version = state == "retrying" or (state == "current" and source.newest_known is not None)
    return status.ZoneStatus(
        name=name_to_text(zone.origin),
        role="primary" if zone.config.is_primary else "secondary",
        state=state,
        updating=awaits_version and error is None and not zone.hold,
        serial=header.serial if header else None,
        announced_serial=source.newest_known,
        records=header.records if header else 0,
        soa_expire=header.soa_expire if header else None,
        expires_in=max(0.0, header.deadline - now) if header and header.deadline != FOREVER else None,
        next_attempt_in=None if source.next_attempt_at is None else max(0.0, source.next_attempt_at - now),
        last_success=zone.last_success,
        last_success_ago=now - max(header.confirmed_at, source.succeeded_at or -math.inf) if header else None,
        error=error,
        held=why_held(zone),
        held_here=zone.hold is not None and zone.hold.is_own,
        released_by=released_by(zone, now),
        overrules=_overrules(zone),
        rollback=_rollback(zone, zone.rollback, is_restored=not zone.lacks_restored),
        lapsed_rollback=_rollback(zone, lapsed_rollback(zone), is_restored=False),
        withheld=zone.is_withheld,
        overdue_for=None if source.overdue_since is None else now - source.overdue_since,
        held_ago=now - zone.hold.since if zone.hold else None,
        waiting_serial=zone.kept_back.serial if zone.kept_back else None,
        signatures_expire_in=zone.signatures.ends_at - now if zone.signatures else None,
        signatures_expire_for=zone.signatures.rrset if zone.signatures else None,
        signatures_running_out=zone.signatures is not None and zone.signatures.stage != "valid",
        reset_serial=zone.stored.former.serial if zone.stored.former else None,
        damaged=zone.damage is not None,
        file=str(file) if file else None,
        owner=zone.config.owner,
        member_of=name_to_text(zone.config.listed_in) if zone.config.listed_in else None,
        catalog=name_to_text(zone.catalog) if zone.catalog else None,
        transfer=_progress(zone, source.progress, now) if source.progress else None,
        primaries=source.primaries,
        downstreams=downstreams(zone),
        wait_for=[remote.name for remote in zone.config.wait_for],
    )


def why_held(zone: ZoneState) -> Literal["hold", "rollback"] | None:
    """A rollback holds even a zone that has no version yet, for which no hold is stored."""
    if zone.rollback:
        return "rollback"
    return zone.hold.cause if zone.hold else None


def own_problem(zone: ZoneState, newest_known: int | None) -> str | None:
    """What is wrong though no primary or file is at fault. `report.advice` says what to do about it."""
    if zone.is_withheld:
        return (
            f"not transferred to anybody, since a consumer has {zone.members_seen:,} members and this server has never "
            "had so many"
        )
    if zone.lacks_restored and zone.rollback:
        word = zone.rollback
        return f"{word.author} rolled it back to serial {word.serial}, which has yet to be restored here"
    if zone.damage and zone.hold:
        return f"{zone.damage}; it is not fetched again while the zone is held"
    if zone.damage and zone.kept_back:
        return f"{zone.damage}, and {kept_back_text(zone.kept_back)}; {PAST_LIMIT}"
    if zone.damage:
        return f"{zone.damage}; it is fetched again"
    if zone.kept_back:
        return kept_back_text(zone.kept_back)
    if zone.rollback and zone.known and zone.known.via:
        return f"rolled back by {zone.rollback.author}, so no other version is taken"
    if is_held_at_undone(zone):
        return HELD_AT_UNDONE
    if zone.hold and newest_known is not None:
        return f"held, so serial {newest_known} is not taken and the zone is not renewed"
    if zone.hold and zone.header and zone.header.needs_transfer and not zone.config.is_primary:
        return "held at a version that no primary is known to have, so not renewed"
    if zone.hold and zone.hold.cause == "rollback" and zone.config.file:
        return "rolled back, so its file is not served"
    return str(zone.problem) if zone.problem else None


def is_left_behind(source: SourceReport) -> bool:
    """Whether a newer serial is known, and no attempt to get it is under way."""
    return source.newest_known is not None and source.next_attempt_at is not None


def _state(zone: ZoneState, now: float, *, has_error: bool, is_left_behind: bool) -> status.ZoneState:
    if zone.header is None:
        return "failed" if has_error else "loading"
    if zone.time_left(now) <= 0:
        return "expired"
    return "retrying" if has_error or is_left_behind or zone.header.needs_transfer else "current"


def released_by(zone: ZoneState, now: float) -> str | None:
    """The server whose release came after this server's own hold, and so did not end it."""
    known = zone.known
    if zone.hold is None or known is None or known.word.is_rollback or not known.via:
        return None
    released_ago = time.time() - known.word.stamp / 1000
    return known.word.author if released_ago < now - zone.hold.since else None


def _overrules(zone: ZoneState) -> str | None:
    known = zone.known
    return known.word.author if known and known.via and known.is_overruled and known.word.is_rollback else None


def lapsed_rollback(zone: ZoneState) -> Word | None:
    """Restoring a backup from before our own rollback leaves only a hold here, while the followers still obey it."""
    known = zone.known
    if known is None or known.via or not (known.is_overruled and known.word.is_rollback):
        return None
    return known.word if zone.hold and zone.hold.cause == "hold" else None


def is_held_at_undone(zone: ZoneState) -> bool:
    word = lapsed_rollback(zone)
    return word is not None and zone.header is not None and word.undoes(zone.header.serial)


def _rollback(zone: ZoneState, word: Word | None, *, is_restored: bool) -> status.RollbackStatus | None:
    if word is None or zone.known is None:
        return None
    return status.RollbackStatus(
        serial=word.serial,
        undone_serial=word.undone,
        by=word.author,
        via=zone.known.via or None,
        time=word.stamp / 1000,
        is_restored=is_restored,
    )


def _progress(zone: ZoneState, progress: Progress, now: float) -> status.TransferProgress:
    return status.TransferProgress(
        kind=progress.kind,
        source=progress.source,
        phase=progress.phase,
        records=progress.records,
        bytes=progress.size,
        expected_bytes=zone.header.size if zone.header and progress.kind != "IXFR" else None,
        started_ago=now - progress.started_at,
    )


def downstreams(zone: ZoneState) -> list[status.DownstreamStatus]:
    known = {str(target.address): Downstream() for target in zone.notify_targets} | (zone.downstreams or {})
    return [
        status.DownstreamStatus(
            address=address,
            notified_serial=one.notified_serial,
            transferred_serial=one.transferred_serial,
            error=one.error,
            serial=one.serial,
            has_followed=one.has_followed,
        )
        for address, one in known.items()
    ]
