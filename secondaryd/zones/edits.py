"""The ways in which a listed zone's stored state changes. `ZoneTable.commit` carries them out.

Each `write` is given what the commit has so far, and returns the new state and the event, if there is one. It raises
Outdated before it has written anything, or not at all.
"""

from dataclasses import replace
from typing import NamedTuple

from secondaryd.content.change import Change
from secondaryd.store.data import detours, journal
from secondaryd.store.data.detours import Steps
from secondaryd.store.draft import Draft
from secondaryd.store.errors import Outdated
from secondaryd.store.header import Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import (
    FORMER_VERSIONS,
    HOLDS,
    JUST_RELEASED,
    KEPT_BACK,
    KEPT_BACK_UNDER,
    MEMBER_COUNTS,
    WORDS,
    Hold,
    KeptBack,
    KnownWord,
    MemberCounts,
)
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Bypassed, Published, Revived, ZoneEvent
from secondaryd.zones.relisting import work_digest
from secondaryd.zones.state import StoredZone, ZoneState

Written = tuple[StoredZone, ZoneEvent | None]


class Publish(NamedTuple):
    """Serve a draft that has been compared.

    A rollback holds the zone, and is the only version that a held zone takes. It makes `known` the zone's word.
    `accepts` is the version that was kept back, if the draft was made from that. `skipped` are the steps by which the
    primary came to the draft, or None if they are unknown and may have passed through versions that caches hold.
    """

    draft: Draft
    deadline: float
    source: str
    needs_transfer: bool = False
    is_rollback: bool = False
    accepts: KeptBack | None = None
    known: KnownWord | None = None
    skipped: Steps = ()

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        _require_base(zone, before, self.draft)
        if not self.is_rollback:
            _require_not_held(zone, before)
        if self.accepts and self.accepts != before.kept_back:
            raise changed_meanwhile(zone)
        known = _store_word(txn, zone, before, self.known)
        passed = _detours(txn, zone, before, self.skipped, self.known, drops_kept_back=not self.accepts)
        if before.kept_back:
            KEPT_BACK.delete(txn, zone.origin)
        if before.header:
            JUST_RELEASED.delete(txn, zone.origin)
        if before.former:
            FORMER_VERSIONS.delete(txn, zone.origin)
        hold = _rollback_hold(before.hold, known, now) if self.is_rollback else None
        if hold or txn.zones.get(zone.origin):  # A hold can outlast a damaged header.
            HOLDS.put(txn, zone.origin, hold)
        header, change = self.draft.publish(
            txn,
            self.deadline,
            self.source,
            needs_transfer=self.needs_transfer,
            is_rollback=self.is_rollback,
            replaces=before.header or before.former,
        )
        if passed:
            change = replace(change, detours=passed)
        was_expired = before.header.deadline <= now if before.header else before.former is not None
        return StoredZone(header, hold, known=known), Published(zone.origin, zone.config, change, was_expired)


class KeepBack(NamedTuple):
    """Store a draft without serving it, in the place of any version that was kept back before."""

    draft: Draft
    deadline: float
    source: str
    reason: str

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        _require_base(zone, before, self.draft)
        _require_not_held(zone, before)
        event = _bypassed(zone, before, _detours(txn, zone, before, drops_kept_back=True))
        kept_back = self.draft.write_as_step(txn, self.deadline, self.source, self.reason)
        KEPT_BACK.put(txn, zone.origin, kept_back)
        KEPT_BACK_UNDER.put(txn, zone.origin, work_digest(zone.config))
        return before._replace(kept_back=kept_back), event


class SetHold(NamedTuple):
    """Hold the zone, or with None, end its hold. It makes `known` the zone's word."""

    hold: Hold | None
    known: KnownWord | None = None

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        header = before.header
        if header is None and not self.known:
            raise changed_meanwhile(zone)
        after = before._replace(known=_store_word(txn, zone, before, self.known))
        if header is None:
            return after, None
        HOLDS.put(txn, zone.origin, self.hold)
        JUST_RELEASED.put(txn, zone.origin, None if self.hold else b"")
        if not self.hold and before.hold and before.hold.cause == "rollback":
            header = _take_afresh(txn, zone, header)
        event = _bypassed(zone, before, _detours(txn, zone, before, known=self.known))
        return after._replace(header=header, hold=self.hold), event


class TakeWord(NamedTuple):
    """Obey a primary's word, as far as that needs no other version."""

    known: KnownWord

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        word = self.known.word
        header = before.header
        if word.is_rollback:
            return SetHold(_rollback_hold(before.hold, self.known, now), self.known).write(txn, zone, before, now)
        if before.hold:
            return SetHold(before.hold if before.hold.is_own else None, self.known).write(txn, zone, before, now)
        after = before._replace(known=_store_word(txn, zone, before, self.known))
        if header and word.undoes(header.serial):  # It has missed the rollback.
            after = after._replace(header=_take_afresh(txn, zone, header))
        return after, _bypassed(zone, before, _detours(txn, zone, before, known=self.known))


class Discard(NamedTuple):
    """Drop a version that was kept back, unless another has taken its place."""

    kept_back: KeptBack

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        if before.kept_back != self.kept_back:
            return before, None
        event = _bypassed(zone, before, _detours(txn, zone, before, drops_kept_back=True))
        KEPT_BACK.delete(txn, zone.origin)
        return before._replace(kept_back=None), event


class Reinstate(NamedTuple):
    """Serve the former version again, and hold the zone."""

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        if before.former is None:
            raise changed_meanwhile(zone)
        hold = Hold("rollback", now)
        known = _store_word(txn, zone, before, overruled(before.known))
        FORMER_VERSIONS.delete(txn, zone.origin)
        HOLDS.put(txn, zone.origin, hold)
        txn.zones.put(zone.origin, before.former.to_bytes())
        return StoredZone(before.former, hold, known=known), Revived(zone.origin, zone.config)


class DropJournal(NamedTuple):
    """Forget the earlier versions, and any that is kept back."""

    def write(self, txn: Txn, zone: ZoneState, before: StoredZone, now: float) -> Written:
        event = _bypassed(zone, before, _detours(txn, zone, before, drops_kept_back=True))
        journal.drop_steps(txn, zone.origin)
        KEPT_BACK.delete(txn, zone.origin)
        return before._replace(kept_back=None), event


Edit = Publish | KeepBack | SetHold | TakeWord | Discard | Reinstate | DropJournal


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


def write_members_seen(origin: bytes, seen: int, txn: Txn, *, is_accepted: bool = False) -> None:
    """Once the operator has accepted a number of members, the catalog counts as having listed that many."""
    counts = MEMBER_COUNTS.get(txn, origin) or MemberCounts()
    listed = max(counts.listed, seen) if is_accepted else counts.listed
    MEMBER_COUNTS.put(txn, origin, MemberCounts(listed, max(counts.seen, seen)))


def _detours(
    txn: Txn,
    zone: ZoneState,
    before: StoredZone,
    skipped: Steps = (),
    known: KnownWord | None = None,
    *,
    drops_kept_back: bool = False,
) -> tuple[Change, ...]:
    """From the versions that an edit leaves behind unserved. `txn` must still show the served one."""
    base = before.header
    if base is None or not zone.config.caches or zone.damage:
        return ()
    found = detours.along(txn, zone.origin, base, skipped)
    if before.kept_back and drops_kept_back:
        found.append(detours.back_from(txn, zone.origin, base, before.kept_back.step))
    earlier = before.known.word if before.known else None
    if known is None or not (word := known.word).is_after(earlier):
        return tuple(found)
    if word.is_rollback and is_newer(word.undone, base.serial) and not (earlier and earlier.undone == word.undone):
        found.append(detours.unknown(zone.origin, base, word.undone))
    elif word.digest and zone.config.wait_for:  # Those servers may have come to it from any version.
        found.append(detours.unknown(zone.origin, base))
    return tuple(found)


def _bypassed(zone: ZoneState, before: StoredZone, passed: tuple[Change, ...]) -> Bypassed | None:
    if not (passed and before.header):
        return None
    soa = before.header.soa_record
    change = Change(zone.origin, soa, soa, longest_ttl=before.header.longest_ttl, detours=passed)
    return Bypassed(zone.origin, zone.config, change)


def _rollback_hold(before: Hold | None, known: KnownWord | None, now: float) -> Hold:
    """It is this server's own if no word lies behind it, or if one was placed here before."""
    is_shared = known is not None and known.rollback is not None
    return Hold("rollback", now, is_own=not is_shared or (before is not None and before.is_own))


def overruled(known: KnownWord | None) -> KnownWord | None:
    """What a command with `--local` makes of the zone's word."""
    return known._replace(is_overruled=True) if known else None


def _store_word(txn: Txn, zone: ZoneState, before: StoredZone, known: KnownWord | None) -> KnownWord | None:
    """Returns the zone's word after the commit. No word replaces a later one, and one that is overruled stays so."""
    if known is None:
        return before.known
    if before.known and before.known.word.is_after(known.word):
        raise changed_meanwhile(zone)
    if before.known == overruled(known) and not known.is_overruled:
        raise changed_meanwhile(zone)
    WORDS.put(txn, zone.origin, known)
    return known


def _take_afresh(txn: Txn, zone: ZoneState, header: Header) -> Header:
    """After a rollback the source may have any serial, even ours or a lower one."""
    header = header.replace(needs_transfer=True)
    txn.zones.put(zone.origin, header.to_bytes())
    return header


def changed_meanwhile(zone: ZoneState) -> Outdated:
    return Outdated(f"{name_to_text(zone.origin)} changed meanwhile; try again")


def _require_base(zone: ZoneState, before: StoredZone, draft: Draft) -> None:
    """Another edit may have changed the zone earlier in this very commit."""
    base = None if zone.damage and not draft.base else before.header or before.former
    if (base and base.version) != (draft.base and draft.base.version):
        raise changed_meanwhile(zone)


def _require_not_held(zone: ZoneState, before: StoredZone) -> None:
    if before.hold or zone.is_frozen or zone.rollback or (before.known and before.known.rollback):
        raise Outdated("the zone is held")
