"""The one way in which a zone's version or deadline changes: check, commit, then tell."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

from secondaryd import log
from secondaryd.config.schema import Zone
from secondaryd.pace import in_slices
from secondaryd.store import holds
from secondaryd.store.database import Txn
from secondaryd.store.draft import Bounds, Draft
from secondaryd.store.errors import Outdated
from secondaryd.store.header import Header
from secondaryd.store.holds import WaitingVersion
from secondaryd.store.store import Store
from secondaryd.transfer.shrink import ALWAYS_A_WARNING, Loss, MemberTally, lost_records
from secondaryd.transfer.state import Progress, ZoneState
from secondaryd.transfer.verification import is_verified, verify_draft
from secondaryd.wire.record import Record
from secondaryd.zone.change import Change

# Asked inside the commit, so that work which was called off a moment before leaves no trace.
IsWanted = Callable[[], bool]
# Called as soon as the commit has ended, with its error if it failed.
Done = Callable[[Exception | None], None]
Published = tuple[Header, Change]


class Fanout(Protocol):
    """Whatever tells caches of changes."""

    def adopt(self, origin: bytes, zone: Zone, /) -> None: ...

    def forget(self, origin: bytes, /) -> None: ...

    def record(self, txn: Txn, zone: Zone, change: Change, /) -> None: ...

    def committed(self, zone: Zone, change: Change, /) -> None: ...

    def record_zone(self, txn: Txn, zone: Zone, origin: bytes, /) -> None: ...

    def resume(self, origin: bytes, /) -> None: ...


class Publisher:
    """`announce` is called when a zone has a new version, or is served again after it had expired."""

    def __init__(self, store: Store, announce: Callable[[ZoneState], None]) -> None:
        self._store, self._announce = store, announce
        self.now = store.now
        self._fanout: Fanout | None = None

    def reconfigure(self, fanout: Fanout | None) -> None:
        self._fanout = fanout

    def draft(self, zone: ZoneState) -> Draft:
        return Draft(self._store, zone.origin, zone.header, Bounds(zone.config.max_size, zone.config.journal_size))

    def prepare_at_once(self, zone: ZoneState, draft: Draft, soa: Record) -> bool:
        """Returns whether the draft is ready to publish without `prepare`, as most are in a cold start."""
        return not is_verified(zone.config) and draft.seal_small_first_version(soa)

    async def prepare(
        self, zone: ZoneState, draft: Draft, soa: Record, progress: Progress, *, incremental: bool
    ) -> bool:
        """Verify a complete draft and compare it. Returns whether anything but the SOA differs."""
        config = zone.config
        await draft.seal(soa, incremental=incremental)
        if is_verified(config):
            progress.phase = "verifying"
            draft.note_verified(await verify_draft(self._store, zone.origin, config, draft))
        progress.phase = "comparing"
        members = MemberTally(zone.origin) if config.catalog and draft.base else None
        differs = await draft.compare(
            for_caches=bool(config.caches),
            whole_step=config.max_shrink is not None,
            watch=members.note if members else None,
        )
        if draft.base:
            await self._weigh_loss(zone, draft, lost_records(draft.base.records, draft.record_count()), members)
        return differs

    async def _weigh_loss(self, zone: ZoneState, draft: Draft, records: Loss, members: MemberTally | None) -> None:
        limit, losses = zone.config.max_shrink, [records]
        if members and members.count():
            least = ALWAYS_A_WARNING if limit is None else min(limit, ALWAYS_A_WARNING)
            with suppress(LookupError), self._store.snapshot(zone.origin) as snapshot:
                losses.insert(0, await in_slices(partial(members.loss, least), snapshot.records))
        for loss in losses:
            if limit is not None and loss.exceeds(limit):
                draft.keep_back(f"it would lose {loss}, and max_shrink is {limit}%")
                return
        if large := next((loss for loss in losses if loss.exceeds(ALWAYS_A_WARNING)), None):
            log.warning("zone shrinks by over half", zone=zone.origin, serial=draft.serial(), loses=str(large))

    def submit(
        self, zone: ZoneState, draft: Draft, deadline: float, source: str, is_wanted: IsWanted, done: Done
    ) -> None:
        """Publish a prepared draft, or keep it back. It must stay open until `done`, unless it is no longer wanted."""

        def committed(result: "Published | WaitingVersion | Exception") -> None:
            if not isinstance(result, Exception):
                self._note(zone, result)
            done(result if isinstance(result, Exception) else None)

        self._store.submit(partial(self._offer, zone, draft, deadline, source, is_wanted), committed)

    async def publish(self, zone: ZoneState, draft: Draft, deadline: float, source: str, is_wanted: IsWanted) -> None:
        """As `submit`, for a caller that has a task. Raises SecondarydError."""
        job = partial(self._offer, zone, draft, deadline, source, is_wanted)
        await self._store.write(job, then=partial(self._note, zone))

    async def publish_seed(
        self, zone: ZoneState, draft: Draft, deadline: float, source: str, is_wanted: IsWanted
    ) -> None:
        def commit(txn: Txn) -> Published:
            _require_wanted(is_wanted)
            return self.write_version(txn, zone, draft, deadline, source, needs_transfer=True)

        await self._store.write(commit, then=partial(self.note_published, zone))

    def _offer(
        self, zone: ZoneState, draft: Draft, deadline: float, source: str, is_wanted: IsWanted, txn: Txn
    ) -> Published | WaitingVersion:
        _require_wanted(is_wanted)
        if draft.base and (zone.hold or holds.hold_on(txn, zone.origin)):
            raise Outdated("the zone is held")
        if not draft.is_kept_back():
            return self.write_version(txn, zone, draft, deadline, source)
        require_version(txn, zone.origin, draft.base)
        return draft.write_as_waiting(txn, deadline, source)

    def _note(self, zone: ZoneState, result: Published | WaitingVersion) -> None:
        if isinstance(result, WaitingVersion):
            zone.waiting = result
            log.error("version kept back", zone=zone.origin, serial=result.serial, reason=result.reason)
        else:
            self.note_published(zone, result)

    def write_version(
        self, txn: Txn, zone: ZoneState, draft: Draft, deadline: float, source: str, *, needs_transfer: bool = False
    ) -> Published:
        """Inside a commit, after which `note_published` must be called."""
        require_version(txn, zone.origin, draft.base)
        if draft.base:
            holds.discard_waiting(txn, zone.origin)
            holds.mark_released(txn, zone.origin, is_released=False)
        before = txn.header(zone.origin) if draft.base else None
        header, change = draft.publish(txn, deadline, source, needs_transfer=needs_transfer)
        if self._fanout and zone.config.caches:
            self._fanout.record(txn, zone.config, change)
            if before and before.deadline <= self.now():
                self._fanout.record_zone(txn, zone.config, zone.origin)
        return header, change

    def note_published(self, zone: ZoneState, result: Published) -> None:
        (zone.header, change), zone.waiting = result, None
        if not zone.retired:
            self._announce(zone)
            if self._fanout and zone.config.caches:
                self._fanout.committed(zone.config, change)

    def renew(self, zone: ZoneState, version: int, deadline: float, is_wanted: IsWanted, done: Done) -> None:
        """It never shortens the timer, and does nothing if another version has been published meanwhile."""

        def commit(txn: Txn) -> Header | None:
            header = txn.header(zone.origin)
            if not (is_wanted() and header and header.version == version and deadline > header.deadline):
                return None
            if self._fanout and header.deadline <= self.now() < deadline:
                self._fanout.record_zone(txn, zone.config, zone.origin)
            header = header.replace(deadline=deadline, confirmed_at=self.now())
            txn.zones.put(zone.origin, header.to_bytes())
            if not zone.waiting:
                holds.mark_released(txn, zone.origin, is_released=False)
            return header

        def committed(result: "Header | Exception | None") -> None:
            if isinstance(result, Header):
                was_expired, zone.header = zone.time_left(self.now()) <= 0, result
                if was_expired and zone.time_left(self.now()) > 0 and not zone.retired:
                    self._announce(zone)
                if was_expired and self._fanout:
                    self._fanout.resume(zone.origin)
            done(result if isinstance(result, Exception) else None)

        self._store.submit(commit, committed)

    def discard_waiting(self, zone: ZoneState) -> None:
        """If that fails, the version goes on waiting."""
        if (waiting := zone.waiting) is None:
            return

        def commit(txn: Txn) -> None:
            if holds.waiting_for(txn, zone.origin) != waiting:
                raise Outdated("another version is waiting")
            holds.discard_waiting(txn, zone.origin)

        def committed(result: Exception | None) -> None:
            if result is None:
                zone.waiting = None
                zone.source.store_changed()
                self._store.tidy()

        self._store.submit(commit, committed)


def kept_back_text(waiting: WaitingVersion) -> str:
    return (
        f"serial {waiting.serial} is kept back: {waiting.reason}; "
        "`secondaryd diff` shows it, and `secondaryd release` accepts it"
    )


def _require_wanted(is_wanted: IsWanted) -> None:
    if not is_wanted():
        raise Outdated("the zone's settings changed meanwhile")


def require_version(txn: Txn, origin: bytes, base: Header | None) -> None:
    """Another job may have changed the zone, or removed it, earlier in this very commit."""
    stored = txn.zones.get(origin)
    if stored is None or (Header.from_bytes(stored).version if stored else None) != (base and base.version):
        raise Outdated("the zone changed meanwhile")
