"""What a new version must pass before it is served, whether it comes from a primary or from a file."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from secondaryd import log
from secondaryd.content.errors import BadVersion
from secondaryd.runtime.pace import in_slices
from secondaryd.status import ROLLBACK
from secondaryd.store.data.detours import Steps
from secondaryd.store.draft import Bounds, Draft
from secondaryd.store.errors import NoVersion
from secondaryd.store.store import Store
from secondaryd.store.tables import KeptBack, KnownWord
from secondaryd.wire.record import Record
from secondaryd.zones.edits import KeepBack, Publish
from secondaryd.zones.shrink import ALWAYS_A_WARNING, MemberTally, lost_records, objection_to
from secondaryd.zones.state import Progress, ZoneState
from secondaryd.zones.verification import is_verified, verify_draft


class Admission(NamedTuple):
    """The verdict on a draft. It `differs` if more than its SOA does. With an `objection`, it is kept back.

    If it is the version that a rollback `restores`, the zone stays held.
    """

    differs: bool = True
    objection: str | None = None
    restores: KnownWord | None = None

    def edit(self, draft: Draft, deadline: float, source: str, skipped: Steps = ()) -> Publish | KeepBack:
        if self.restores:
            return Publish(draft, deadline, ROLLBACK, is_rollback=True, known=self.restores)
        if self.objection:
            return KeepBack(draft, deadline, source, self.objection)
        return Publish(draft, deadline, source, skipped=skipped)


ADMITTED = Admission()
SEE_STATUS = "`secondaryd status` says what to do"
PAST_LIMIT = "to take it, raise max_shrink and reload"


def draft_for(store: Store, zone: ZoneState) -> Draft:
    config = zone.config
    return Draft(store, zone.origin, zone.base, Bounds(config.max_size, config.journal_size, config.journal_age))


def admit_at_once(zone: ZoneState, draft: Draft, soa: Record) -> Admission | None:
    """None if the draft needs `admit`. In a cold start, most do not."""
    return ADMITTED if not _needs_checks(zone) and draft.seal_small_first_version(soa) else None


def is_quick_to_admit(zone: ZoneState) -> bool:
    """Whether `admit` reads no more of the zone than a change touches."""
    return not (_needs_checks(zone) or zone.config.catalog)


def _needs_checks(zone: ZoneState) -> bool:
    return bool(zone.damage or zone.rollback or is_verified(zone.config))


async def admit(
    store: Store, zone: ZoneState, draft: Draft, soa: Record, progress: Progress, *, incremental: bool = False
) -> Admission:
    """Verify a complete draft, and compare it with the served version. Raises SecondarydError."""
    config = zone.config
    await draft.seal(soa, incremental=incremental)
    if is_verified(config):
        progress.phase = "verifying"
        draft.note_verified(await verify_draft(store, zone.origin, config, draft))
    progress.phase = "comparing"
    members = MemberTally(zone.origin) if config.catalog and draft.base else None
    differs = await draft.compare(
        for_caches=bool(config.caches),
        whole_step=config.max_shrink is not None,
        watch=members.note if members else None,
    )
    if (word := zone.rollback) and not config.is_primary:
        if not word.is_restored_in(draft.serial(), draft.tally().content_digest):
            raise BadVersion(f"serial {draft.serial()} is not the version that the rollback restores")
        return Admission(differs, restores=zone.known)
    return Admission(differs, await _objection(store, zone, draft, members))


async def _objection(store: Store, zone: ZoneState, draft: Draft, members: MemberTally | None) -> str | None:
    """Why max_shrink keeps the draft back, if it does."""
    if zone.header is None:
        return None
    limit = zone.config.max_shrink
    losses = [lost_records(zone.header.records, draft.tally().records)]
    if members and members.count():
        least = ALWAYS_A_WARNING if limit is None else min(limit, ALWAYS_A_WARNING)
        with suppress(NoVersion), store.snapshot(zone.origin) as snapshot:
            losses.insert(0, await in_slices(partial(members.loss, least), snapshot.records))
    if limit is not None and (objection := objection_to(losses, limit)):
        if draft.base is None:  # A version is kept back as a step from the served one.
            raise BadVersion(f"serial {draft.serial()} does not replace the damaged copy: {objection}; {PAST_LIMIT}")
        return objection
    if large := next((loss for loss in losses if loss.exceeds(ALWAYS_A_WARNING)), None):
        log.warning("zone shrinks by over half", zone=zone.origin, serial=draft.serial(), loses=str(large))
    return None


def kept_back_text(kept_back: KeptBack) -> str:
    return f"serial {kept_back.serial} is kept back: {kept_back.reason}"
