"""What an operator can do with a zone's versions: list them, hold the zone, accept one, and go back to one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.status import ROLLBACK, DownstreamStatus, RolledBack, VersionInfo, VersionState
from secondaryd.store import holds, journal
from secondaryd.store.database import Txn
from secondaryd.store.draft import Draft
from secondaryd.store.errors import Outdated
from secondaryd.store.header import FOREVER, Header, Provenance
from secondaryd.store.holds import Hold, WaitingVersion
from secondaryd.store.store import Store
from secondaryd.transfer.publisher import Published, Publisher
from secondaryd.transfer.report import downstreams
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.constants import RRSIG
from secondaryd.wire.dnssec import Rrsig
from secondaryd.wire.record import Malformed, Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import describe, name_to_text
from secondaryd.zone.errors import BrokenHistory


class Versions:
    """Each method raises SecondarydError if it cannot do its work, and has then changed nothing.

    A version is made again by applying journal steps to the served one, so that costs what the steps do.
    """

    def __init__(self, store: Store, publisher: Publisher) -> None:
        self._store, self._publisher = store, publisher
        self._busy: set[ZoneState] = set()

    def history(self, zone: ZoneState) -> list[VersionInfo]:
        """The oldest first. Each has the journal step that leads to it from the one before."""
        header = _served(zone)
        with self._store.read() as txn:
            steps = journal.history(txn, zone.origin).steps
        leading_in = [None, *(step.ident for step in steps)]
        found = [
            _info(one.serial, one.provenance, "earlier", step) for one, step in zip(steps, leading_in, strict=False)
        ]
        found.append(_info(header.serial, header.provenance, "served", leading_in[-1]))
        if waiting := zone.waiting:
            found.append(_info(waiting.serial, waiting.provenance, "waiting", waiting.step))
        return found

    def step_records(self, zone: ZoneState, ident: int) -> Iterator[Record]:
        """As in an IXFR: the old SOA, what was removed, the new SOA, and what was added."""
        self._require_step(zone, ident)
        for part in journal.REMOVED, journal.ADDED:
            for records in journal.chunks(self._store.database, ident, part):
                yield from records
        self._require_step(zone, ident)

    def _require_step(self, zone: ZoneState, ident: int) -> None:
        if all(version.step != ident for version in self.history(zone)):
            raise _gone(zone)

    async def hold(self, zone: ZoneState) -> bool:
        """Returns whether it was not held already."""
        _served(zone)
        with self._exclusive(zone):
            if zone.hold:
                return False
            hold = Hold("hold", self._store.now())
            await self._store.write(partial(_save_hold, zone.origin, hold), then=partial(_note_hold, zone, hold))
        log.warning("zone held", zone=zone.origin, serial=_served(zone).serial)
        return True

    async def release(self, zone: ZoneState) -> bool:
        """End a hold; or if there is none, accept the version that was kept back. Returns whether it was a hold.

        A command that is repeated must not accept what the end of the hold has let in, so that takes `accept`.
        """
        with self._exclusive(zone):
            if hold := zone.hold:
                await self._store.write(partial(_end_hold, zone.origin, hold), then=partial(_note_hold, zone, None))
                log.info("zone released", zone=zone.origin)
            elif waiting := zone.waiting:
                with self._store.read() as txn:
                    if holds.is_just_released(txn, zone.origin):
                        raise SecondarydError(
                            f"the hold on {name_to_text(zone.origin)} has already ended. Serial {waiting.serial} is "
                            f"kept back: {waiting.reason}. To accept it, add --serial {waiting.serial}"
                        )
                await self._accept(zone, waiting)
            else:
                raise SecondarydError(f"{name_to_text(zone.origin)} is not held, and no version of it is waiting")
        return hold is not None

    async def accept(self, zone: ZoneState, serial: int) -> None:
        """The version that was kept back, if it has that serial."""
        name = name_to_text(zone.origin)
        with self._exclusive(zone):
            if zone.hold:
                raise SecondarydError(f"{name} is held; first end that with `secondaryd release`, without --serial")
            if not (waiting := zone.waiting):
                raise SecondarydError(f"no version of {name} is waiting")
            if waiting.serial != serial:
                raise SecondarydError(
                    f"the version of {name} that is waiting has serial {waiting.serial}, not {serial}"
                )
            await self._accept(zone, waiting)

    async def _accept(self, zone: ZoneState, waiting: WaitingVersion) -> None:
        base = _served(zone)

        def commit(txn: Txn) -> Published:
            if zone.retired or holds.waiting_for(txn, zone.origin) != waiting:
                raise _gone(zone)
            return self._publisher.write_version(txn, zone, draft, deadline, waiting.provenance.source)

        with self._publisher.draft(zone) as draft:
            soa = await self._replay(zone, draft, [waiting.step], backwards=False)
            await draft.compare(for_caches=bool(zone.config.caches))
            granted = waiting.deadline if waiting.deadline != FOREVER or zone.config.file else -FOREVER
            deadline = max(granted, _carried_over(base, soa, base.confirmed_at))
            await self._store.write(commit, then=partial(self._note_version, zone, zone.hold))
        zone.last_success = waiting.provenance.source
        log.warning("version accepted", zone=zone.origin, serial=waiting.serial, reason=waiting.reason)

    async def rollback(self, zone: ZoneState, first_step: int, *, dry_run: bool) -> RolledBack:
        """Undo the step with that id and all after it, and hold the zone."""
        with self._exclusive(zone), _taking_nothing(zone, self._store, pretend=dry_run):
            await self._store.write(lambda _: None)  # Whatever was being committed for the zone has now ended.
            base = _served(zone)
            with self._store.read() as txn:
                steps = journal.history(txn, zone.origin).steps
            if not (undone := [step for step in steps if step.ident >= first_step]) or undone[0].ident != first_step:
                raise _gone(zone)
            serial, signatures = undone[0].serial, _SignatureCheck(undone[0].serial, time.time())
            ahead = [one.address for one in downstreams(zone) if _may_be_ahead(one, serial)]
            with self._publisher.draft(zone) as draft:
                soa = await self._replay(zone, draft, [step.ident for step in reversed(undone)], backwards=True)
                await draft.compare(for_caches=bool(zone.config.caches), watch=signatures.note)
                deadline = _carried_over(base, soa, now := self._store.now())
                expires_in = None if deadline == FOREVER else max(0.0, deadline - now)
                if not dry_run:
                    later: list[journal.Step | Header] = [*undone[1:], base]
                    is_ambiguous = any(one.serial == serial and one.provenance.source != ROLLBACK for one in later)
                    await self._commit_rollback(zone, draft, soa, needs_transfer=is_ambiguous or base.needs_transfer)
        if not dry_run:
            log.warning("zone rolled back", zone=zone.origin, serial=serial, was=base.serial)
        return RolledBack(serial, base.serial, ahead, signatures.least_left, expires_in)

    async def _commit_rollback(self, zone: ZoneState, draft: Draft, soa: Record, *, needs_transfer: bool) -> None:
        """A serial that has since had other content says nothing about this version, so it must renew nothing."""
        base, now = _served(zone), self._store.now()
        hold, deadline = Hold("rollback", now), _carried_over(base, soa, now)

        def commit(txn: Txn) -> Published:
            if zone.retired:  # It may be back with the same version, but as another ZoneState that would not be told.
                raise _gone(zone)
            written = self._publisher.write_version(txn, zone, draft, deadline, ROLLBACK, needs_transfer=needs_transfer)
            holds.save_hold(txn, zone.origin, hold)
            return written

        await self._store.write(commit, then=partial(self._note_version, zone, hold))
        zone.last_success = ROLLBACK

    async def _replay(self, zone: ZoneState, draft: Draft, steps: list[int], *, backwards: bool) -> Record:
        """Fill and seal the draft, and return its SOA."""
        parts = (journal.ADDED, journal.REMOVED) if backwards else (journal.REMOVED, journal.ADDED)
        soa: Record | None = None
        try:
            for ident in steps:
                for adds, part in zip((False, True), parts, strict=True):
                    soa = None
                    for records in journal.chunks(self._store.database, ident, part):
                        soa = soa or records.pop(0)
                        await draft.edit((adds, record) for record in records)
                        await draft.make_room()
        except BrokenHistory:
            soa = None  # The served version has changed under us.
        if soa is None:
            raise _gone(zone)
        await draft.seal(soa, incremental=True)
        return soa

    def _note_version(self, zone: ZoneState, hold: Hold | None, written: Published) -> None:
        zone.hold = hold
        self._publisher.note_published(zone, written)
        zone.source.store_changed()

    @contextmanager
    def _exclusive(self, zone: ZoneState) -> Iterator[None]:
        if zone in self._busy:
            raise SecondarydError(f"another command is changing {name_to_text(zone.origin)}; try again")
        self._busy.add(zone)
        try:
            yield
        finally:
            self._busy.remove(zone)


class _SignatureCheck:
    """Looks at the signatures that a rollback brings back. Those that it leaves alone are being served anyway."""

    def __init__(self, serial: int, now: float) -> None:
        self._serial, self._now = serial, now
        self.least_left: int | None = None

    def note(self, removed: list[Record], added: list[Record]) -> None:
        """The records of one name. Raises SecondarydError."""
        time_left: dict[int, int] = {}
        for record in added:
            if record.rtype == RRSIG:
                try:
                    left = Rrsig.from_rdata(record.rdata).seconds_left(self._now)
                except Malformed:
                    continue
                time_left[record.covers] = max(left, time_left.get(record.covers, left))
        for rtype, left in time_left.items():
            self.least_left = left if self.least_left is None else min(left, self.least_left)
            if left < 0:
                when = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(self._now + left))
                raise SecondarydError(
                    f"serial {self._serial} would fail validation: the signature of "
                    f"{describe(added[0].owner, rtype)} expired at {when}"
                )


@contextmanager
def _taking_nothing(zone: ZoneState, store: Store, *, pretend: bool) -> Iterator[None]:
    """Hold the zone in memory, so that a busy one cannot outrun its rollback. Afterwards the stored hold counts."""
    if not pretend:
        zone.hold = zone.hold or Hold("hold", store.now())
        zone.source.store_changed()
    try:
        yield
    finally:
        with store.read() as txn:
            zone.hold = holds.hold_on(txn, zone.origin)
        zone.source.store_changed()


def _save_hold(origin: bytes, hold: Hold | None, txn: Txn) -> Header:
    if (header := txn.header(origin)) is None:
        raise Outdated(f"{name_to_text(origin)} was removed or reset meanwhile")
    holds.save_hold(txn, origin, hold)
    return header


def _end_hold(origin: bytes, hold: Hold, txn: Txn) -> Header:
    """After a rollback the source may have any serial, even ours or a lower one, so the zone is taken afresh."""
    header = _save_hold(origin, None, txn)
    holds.mark_released(txn, origin, is_released=True)
    if hold.cause == "rollback":
        header = header.replace(needs_transfer=True)
        txn.zones.put(origin, header.to_bytes())
    return header


def _note_hold(zone: ZoneState, hold: Hold | None, header: Header) -> None:
    zone.hold, zone.header = hold, header
    zone.source.store_changed()


def _served(zone: ZoneState) -> Header:
    if zone.header is None:
        raise SecondarydError(f"{name_to_text(zone.origin)} has not been loaded yet")
    return zone.header


def _gone(zone: ZoneState) -> Outdated:
    return Outdated(f"{name_to_text(zone.origin)} changed meanwhile; try again")


def _carried_over(base: Header, soa: Record, since: float) -> float:
    """The served version's deadline, or sooner if the SOA expire of the version that replaces it is shorter."""
    return base.deadline if base.deadline == FOREVER else min(base.deadline, since + Soa.from_rdata(soa.rdata).expire)


def _may_be_ahead(downstream: DownstreamStatus, serial: int) -> bool:
    """A transfer from us is not the only way in which it can have got a newer one."""
    seen = [known for known in (downstream.transferred_serial, downstream.notified_serial) if known is not None]
    return not seen or any(not is_newer(serial, known) for known in seen)


def _info(serial: int, provenance: Provenance, state: VersionState, step: int | None) -> VersionInfo:
    when, source, added, removed = provenance
    if not when:
        return VersionInfo(serial=serial, state=state, step=step)
    return VersionInfo(serial=serial, state=state, time=when, source=source, added=added, removed=removed, step=step)
