"""The ways in which a listed zone's stored state changes. `ZoneTable.commit` carries them out.

Each `write` is given what the commit has so far, and returns the new state and the event, if there is one. It raises
Outdated before it has written anything, or not at all.
"""

from typing import NamedTuple

from secondaryd.store.data import journal
from secondaryd.store.draft import Draft
from secondaryd.store.errors import Outdated
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.tables import FORMER_VERSIONS, HOLDS, JUST_RELEASED, KEPT_BACK, KEPT_BACK_UNDER, Hold, KeptBack
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Published, Revived, ZoneEvent
from secondaryd.zones.relisting import work_digest
from secondaryd.zones.state import StoredZone, ZoneState

Written = tuple[StoredZone, ZoneEvent | None]


class Publish(NamedTuple):
    """Serve a draft that has been compared.

    A rollback brings its `hold`, and is the only version that a held zone takes. `accepts` is the version that was
    kept back, if the draft was made from that.
    """

    draft: Draft
    deadline: float
    source: str
    needs_transfer: bool = False
    hold: Hold | None = None
    accepts: KeptBack | None = None

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        _require_base(zone, before, self.draft)
        if not self.hold:
            _require_not_held(zone, before)
        if self.accepts and self.accepts != before.kept_back:
            raise changed_meanwhile(zone)
        if before.kept_back:
            KEPT_BACK.delete(txn, zone.origin)
        if before.header:
            JUST_RELEASED.delete(txn, zone.origin)
        if before.former:
            FORMER_VERSIONS.delete(txn, zone.origin)
        if self.hold or txn.zones.get(zone.origin):  # A hold can outlast a damaged header.
            HOLDS.put(txn, zone.origin, self.hold)
        header, change = self.draft.publish(
            txn,
            self.deadline,
            self.source,
            needs_transfer=self.needs_transfer,
            is_rollback=self.hold is not None,
            replaces=before.header or before.former,
        )
        was_expired = before.header.deadline <= now if before.header else before.former is not None
        return StoredZone(header, self.hold), Published(zone.origin, zone.config, change, was_expired)


class KeepBack(NamedTuple):
    """Store a draft without serving it, in the place of any version that was kept back before."""

    draft: Draft
    deadline: float
    source: str
    reason: str

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        _require_base(zone, before, self.draft)
        _require_not_held(zone, before)
        kept_back = self.draft.write_as_step(txn, self.deadline, self.source, self.reason)
        KEPT_BACK.put(txn, zone.origin, kept_back)
        KEPT_BACK_UNDER.put(txn, zone.origin, work_digest(zone.config))
        return before._replace(kept_back=kept_back), None


class SetHold(NamedTuple):
    """Hold the zone, or with None, end its hold."""

    hold: Hold | None

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        header = before.header
        if header is None:
            raise changed_meanwhile(zone)
        HOLDS.put(txn, zone.origin, self.hold)
        JUST_RELEASED.put(txn, zone.origin, None if self.hold else b"")
        if not self.hold and before.hold and before.hold.cause == "rollback":
            # The source may now have any serial, even ours or a lower one, so the zone is taken afresh.
            header = header.replace(needs_transfer=True)
            txn.zones.put(zone.origin, header.to_bytes())
        return StoredZone(header, self.hold, before.kept_back), None


class Discard(NamedTuple):
    """Drop a version that was kept back, unless another has taken its place."""

    kept_back: KeptBack

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        if before.kept_back != self.kept_back:
            return before, None
        KEPT_BACK.delete(txn, zone.origin)
        return before._replace(kept_back=None), None


class Reinstate(NamedTuple):
    """Serve the former version again, and hold the zone."""

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        if before.former is None:
            raise changed_meanwhile(zone)
        hold = Hold("rollback", now)
        FORMER_VERSIONS.delete(txn, zone.origin)
        HOLDS.put(txn, zone.origin, hold)
        txn.zones.put(zone.origin, before.former.to_bytes())
        return StoredZone(before.former, hold), Revived(zone.origin, zone.config)


class DropJournal(NamedTuple):
    """Forget the earlier versions, and any that is kept back."""

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        journal.drop_steps(txn, zone.origin)
        KEPT_BACK.delete(txn, zone.origin)
        return before._replace(kept_back=None), None


Edit = Publish | KeepBack | SetHold | Discard | Reinstate | DropJournal


def write_deadlines(zones: list[ZoneState], txn: Txn) -> None:
    """Store the deadlines that the zones have been renewed to in memory."""
    for zone in zones:
        renewed = zone.header
        stored = txn.header_on_disk(zone.origin)
        if renewed and stored and renewed.version == stored.version and renewed.deadline > stored.deadline:
            header = stored.replace(deadline=renewed.deadline, confirmed_at=renewed.confirmed_at)
            txn.zones.put(zone.origin, header.to_bytes())
            if KEPT_BACK.get(txn, zone.origin) is None:
                JUST_RELEASED.delete(txn, zone.origin)


def changed_meanwhile(zone: ZoneState) -> Outdated:
    return Outdated(f"{name_to_text(zone.origin)} changed meanwhile; try again")


def _require_base(zone: ZoneState, before: StoredZone, draft: Draft) -> None:
    """Another edit may have changed the zone earlier in this very commit."""
    base = None if zone.damage and not draft.base else before.header or before.former
    if (base and base.version) != (draft.base and draft.base.version):
        raise changed_meanwhile(zone)


def _require_not_held(zone: ZoneState, before: StoredZone) -> None:
    if before.hold or zone.is_frozen:
        raise Outdated("the zone is held")
