"""What an operator can do with a zone's versions: list them, hold the zone, accept one, and go back to one."""

import socket
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, nullcontext, suppress
from weakref import WeakValueDictionary

import trio

from secondaryd import log
from secondaryd.content.errors import BrokenHistory
from secondaryd.errors import SecondarydError
from secondaryd.status import ROLLBACK, DownstreamStatus, RolledBack, VersionInfo, VersionState
from secondaryd.store.data import journal
from secondaryd.store.data.diff import Watch
from secondaryd.store.draft import Draft
from secondaryd.store.errors import DamagedJournal
from secondaryd.store.header import FOREVER, Header, Provenance
from secondaryd.store.tables import JUST_RELEASED, Hold, KeptBack, KnownWord
from secondaryd.wire.constants import RRSIG
from secondaryd.wire.dnssec import Rrsig
from secondaryd.wire.fleet import as_author
from secondaryd.wire.record import Malformed, Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import describe, name_to_text
from secondaryd.zones import expiry, words
from secondaryd.zones.admission import draft_for
from secondaryd.zones.edits import Publish, Reinstate, SetHold, TakeWord, changed_meanwhile, overruled
from secondaryd.zones.report import downstreams
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable


class Versions:
    """Each method raises SecondarydError if it cannot do its work, and has then changed nothing.

    A version is made again by applying journal steps to the served one, so that costs what the steps do.
    """

    def __init__(self, zones: ZoneTable) -> None:
        self._zones = zones
        self._store = zones.store
        self._busy: set[ZoneState] = set()
        self._turns: WeakValueDictionary[ZoneState, trio.Lock] = WeakValueDictionary()

    def history(self, zone: ZoneState) -> list[VersionInfo]:
        """The oldest first. Each has the journal step that leads to it from the one before."""
        header = _served(zone)
        with self._store.read() as txn:
            steps = list(journal.newest_first(txn, zone.origin))[::-1]
        leading_in = [None, *(step.ident for step in steps)]
        found = [
            _info(one.serial, one.provenance, "earlier", step) for one, step in zip(steps, leading_in, strict=False)
        ]
        found.append(_info(header.serial, header.provenance, "served", leading_in[-1]))
        if kept_back := zone.kept_back:
            found.append(_info(kept_back.serial, kept_back.provenance, "waiting", kept_back.step))
        return found

    def step_records(self, zone: ZoneState, ident: int) -> Iterator[Record]:
        """As in an IXFR: the old SOA, what was removed, the new SOA, and what was added."""
        self._require_step(zone, ident)
        for part in journal.REMOVED, journal.ADDED:
            for records in journal.chunks(self._store.database, ident, part):
                yield from records
        self._require_step(zone, ident)

    def _require_step(self, zone: ZoneState, ident: int) -> None:
        with self._store.read() as txn:
            is_in_journal = journal.has_step(txn, zone.origin, ident)
        if not is_in_journal and not (zone.kept_back and zone.kept_back.step == ident):
            raise changed_meanwhile(zone)

    async def hold(self, zone: ZoneState) -> bool:
        """Returns whether it was not held already. A hold that has come from elsewhere becomes this server's own."""
        _served(zone)
        async with self._exclusive(zone):
            before = zone.hold
            if before and before.is_own:
                return False
            hold = before._replace(is_own=True) if before else Hold("hold", self._store.now())
            await self._zones.commit(zone, SetHold(hold)).wait()
        log.warning("zone held", zone=zone.origin, serial=_served(zone).serial)
        return before is None

    async def release(self, zone: ZoneState, *, local: bool = False, followers: bool = False) -> bool:
        """End a hold; or if there is none, accept the version that was kept back. Returns whether it was a hold.

        A command that is repeated must not accept what the end of the hold has let in, so that takes `accept`.
        With `followers`, those are released even if this server knows of no rollback.
        """
        async with self._exclusive(zone):
            word = None if local else words.release(zone, self._author(), is_forced=followers)
            if zone.hold or zone.rollback or word:
                known = KnownWord(word) if word else overruled(zone.known)
                await self._zones.commit(zone, SetHold(None, known)).wait()
                log.info("zone released", zone=zone.origin)
                return True
            if zone.is_withheld:
                await self._zones.stop_withholding(zone)
                log.warning("catalog no longer withheld", zone=zone.origin)
                return True
            if not (kept_back := zone.kept_back):
                hint = "; if its followers are still rolled back, add --followers" * bool(zone.config.notify)
                raise SecondarydError(f"{name_to_text(zone.origin)} is not held, and no version of it is waiting{hint}")
            with self._store.read() as txn:
                if JUST_RELEASED.get(txn, zone.origin) is not None:
                    raise SecondarydError(
                        f"the hold on {name_to_text(zone.origin)} has already ended. Serial {kept_back.serial} is "
                        f"kept back: {kept_back.reason}. To accept it, add --serial {kept_back.serial}"
                    )
            await self._accept(zone, kept_back)
        return False

    async def accept(self, zone: ZoneState, serial: int) -> None:
        """The version that was kept back, if it has that serial."""
        name = name_to_text(zone.origin)
        async with self._exclusive(zone):
            if zone.is_held:
                raise SecondarydError(f"{name} is held; first end that with `secondaryd release`, without --serial")
            if not (kept_back := zone.kept_back):
                raise SecondarydError(f"no version of {name} is waiting")
            if kept_back.serial != serial:
                raise SecondarydError(
                    f"the version of {name} that is waiting has serial {kept_back.serial}, not {serial}"
                )
            await self._accept(zone, kept_back)

    async def _accept(self, zone: ZoneState, kept_back: KeptBack) -> None:
        base = _served(zone)
        with draft_for(self._store, zone) as draft:
            soa = await self._replay(zone, draft, [kept_back.step], backwards=False)
            self._require_digest(zone, draft, kept_back.digest)
            await draft.compare(for_caches=bool(zone.config.caches))
            deadline = expiry.accepted(zone.config, Soa.from_rdata(soa.rdata).expire, base, kept_back.deadline)
            edit = Publish(draft, deadline, kept_back.provenance.source, accepts=kept_back)
            await self._zones.commit(zone, edit).wait()
        log.warning("version accepted", zone=zone.origin, serial=kept_back.serial, reason=kept_back.reason)

    async def rollback(self, zone: ZoneState, first_step: int, *, dry_run: bool, local: bool = False) -> RolledBack:
        """Undo the step with that id and all after it, and hold the zone."""
        async with self._exclusive(zone):
            with nullcontext() if dry_run else self._zones.frozen(zone):
                await self._store.flush()  # Whatever was being committed for the zone has now ended.
                return await self._roll_back(zone, self._steps_from(zone, first_step), dry_run=dry_run, local=local)

    async def _roll_back(
        self, zone: ZoneState, undone: list[journal.Step], *, dry_run: bool, local: bool
    ) -> RolledBack:
        base = _served(zone)
        target = undone[0]
        signatures = _SignatureCheck(target.serial, time.time())
        ahead = [one.address for one in downstreams(zone) if _may_be_ahead(one, target.serial)]
        with draft_for(self._store, zone) as draft:
            soa_expire = await self._undo(zone, draft, undone, signatures.note)
            now = self._store.now()
            spreads = not local and words.may_spread(zone, target, now)
            deadline = expiry.restored(zone.config, soa_expire, _served(zone), target.deadline, now)
            if not dry_run:
                needs_transfer = base.needs_transfer or _had_other_content(undone, base)
                known = overruled(zone.known)
                if spreads:
                    known = KnownWord(words.rollback(zone, target, self._author(), is_reused=needs_transfer))
                edit = Publish(draft, deadline, ROLLBACK, needs_transfer, is_rollback=True, known=known)
                await self._zones.commit(zone, edit).wait()
                log.warning("zone rolled back", zone=zone.origin, serial=target.serial, was=base.serial)
        expires_in = None if deadline == FOREVER else max(0.0, deadline - now)
        return RolledBack(target.serial, base.serial, ahead, signatures.least_left, expires_in, spreads)

    async def _undo(self, zone: ZoneState, draft: Draft, undone: list[journal.Step], watch: Watch | None) -> int:
        """Make the draft the version before those steps, and return its SOA expire."""
        soa = await self._replay(zone, draft, [step.ident for step in reversed(undone)], backwards=True)
        self._require_digest(zone, draft, undone[0].digest)
        await draft.compare(for_caches=bool(zone.config.caches), watch=watch)
        return Soa.from_rdata(soa.rdata).expire

    async def follow(self, zone: ZoneState) -> None:
        """Store the word that the zone has heard, together with the restored version if the journal has that.

        Otherwise it is left to the zone's primaries to bring that version.
        """
        async with self._turn(zone):
            await self._store.flush()
            if (known := zone.heard) is None:
                return
            was_held = zone.hold is not None
            try:
                await self._restore_from_journal(zone, known)
            except SecondarydError as error:
                log.info("version not restored from the journal", zone=zone.origin, error=error)
            if zone.heard is known:
                await self._zones.commit(zone, TakeWord(known)).wait()
        word = known.word
        if word.is_rollback:
            log.warning("rollback followed", zone=zone.origin, serial=word.serial, by=word.author, primary=known.via)
        elif was_held:
            log.info("release followed", zone=zone.origin, by=word.author, primary=known.via)

    async def _restore_from_journal(self, zone: ZoneState, known: KnownWord) -> None:
        if not (zone.lacks_restored and zone.header):
            return
        with self._store.read() as txn:
            undone = words.steps_to_undo(journal.newest_first(txn, zone.origin), known.word, self._store.now())
        if not undone or undone[0].deadline is None:
            return
        with draft_for(self._store, zone) as draft:
            await self._undo(zone, draft, undone, None)
            edit = Publish(draft, undone[0].deadline, ROLLBACK, is_rollback=True, known=known)
            await self._zones.commit(zone, edit).wait()

    def _author(self) -> str:
        return as_author(self._zones.roster.config.server.given_name or socket.gethostname())

    async def undo_reset(self, zone: ZoneState, *, dry_run: bool) -> RolledBack:
        """For a zone that has had no version since its catalog reset it."""
        if (former := zone.stored.former) is None:
            raise changed_meanwhile(zone)
        if not dry_run:
            async with self._exclusive(zone):
                await self._zones.commit(zone, Reinstate()).wait()
            log.warning("reset undone", zone=zone.origin, serial=former.serial)
        return RolledBack(former.serial, former.serial, [], None, max(0.0, former.deadline - self._store.now()))

    def _require_digest(self, zone: ZoneState, draft: Draft, digest: int | None) -> None:
        if digest in (None, draft.tally().content_digest):
            return
        if draft.base is None or draft.base.version != _served(zone).version:
            raise changed_meanwhile(zone)
        raise DamagedJournal

    def _steps_from(self, zone: ZoneState, first_step: int) -> list[journal.Step]:
        with self._store.read() as txn:
            steps = list(journal.steps(txn, zone.origin, first_step))
        if not steps or steps[0].ident != first_step:
            raise changed_meanwhile(zone)
        return steps

    async def _replay(self, zone: ZoneState, draft: Draft, steps: list[int], *, backwards: bool) -> Record:
        """Fill and seal the draft, and return its SOA."""
        if zone.damage:
            raise SecondarydError(f"{name_to_text(zone.origin)}: {zone.damage}")
        parts = (journal.ADDED, journal.REMOVED) if backwards else (journal.REMOVED, journal.ADDED)
        soa: Record | None = None
        with suppress(BrokenHistory):  # The served version has changed under us.
            for ident in steps:
                for adds, part in zip((False, True), parts, strict=True):
                    soa = None
                    for records in journal.chunks(self._store.database, ident, part):
                        soa = soa or records.pop(0)
                        await draft.edit((adds, record) for record in records)
                        await draft.make_room()
            if soa is not None:
                await draft.seal(soa, incremental=True)
                return soa
        raise changed_meanwhile(zone)

    @asynccontextmanager
    async def _exclusive(self, zone: ZoneState) -> AsyncIterator[None]:
        """A command waits while a word is being followed, but not for another command."""
        if zone in self._busy:
            raise SecondarydError(f"another command is changing {name_to_text(zone.origin)}; try again")
        self._busy.add(zone)
        try:
            async with self._turn(zone):
                yield
        finally:
            self._busy.remove(zone)

    def _turn(self, zone: ZoneState) -> trio.Lock:
        return self._turns.setdefault(zone, trio.Lock())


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


def _had_other_content(undone: list[journal.Step], served: Header) -> bool:
    """If it has, a primary that shows the serial says nothing about the restored version, and must not renew it."""
    target = undone[0]
    later = [(served.serial, served.content_digest), *((step.serial, step.digest) for step in undone)]
    return any(serial == target.serial and digest != target.digest for serial, digest in later)


def _served(zone: ZoneState) -> Header:
    if zone.header is None:
        raise SecondarydError(f"{name_to_text(zone.origin)} has not been loaded yet")
    return zone.header


def _may_be_ahead(downstream: DownstreamStatus, serial: int) -> bool:
    """A transfer from us is not the only way in which it can have got a newer one."""
    seen = [known for known in (downstream.transferred_serial, downstream.notified_serial) if known is not None]
    return not seen or any(not is_newer(serial, known) for known in seen)


def _info(serial: int, provenance: Provenance, state: VersionState, step: int | None) -> VersionInfo:
    when, source, added, removed = provenance
    if not when:
        return VersionInfo(serial=serial, state=state, step=step)
    return VersionInfo(serial=serial, state=state, time=when, source=source, added=added, removed=removed, step=step)
