"""The one writer of zones. `apply` changes which zones we have and their settings, and `commit` changes one zone.

`apply` takes three steps, so that no work that was begun under old settings can commit after the new ones: the zones
concerned are paused, the store's list is changed, and they are started again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.schema import Config, Zone
from secondaryd.config.setting import Affects, affected
from secondaryd.errors import InternalError, NoSuchZone, SecondarydError
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.runtime.schedule import Scheduler
from secondaryd.store import zone_list
from secondaryd.store.errors import DamagedJournal, DamagedZone
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.store.tables import HOLDS, MEMBER_COUNTS, KnownWord, MemberCounts
from secondaryd.wire.name import ancestors
from secondaryd.wire.text import name_to_text
from secondaryd.zones.edits import (
    DropJournal,
    Edit,
    KeepBack,
    Publish,
    Written,
    changed_meanwhile,
    write_deadlines,
    write_members_seen,
)
from secondaryd.zones.events import Heard, Removed, Revived, SettingsApplied, WordSettled, ZoneEvent, ZoneObserver
from secondaryd.zones.relisting import Relisted, Relisting
from secondaryd.zones.renewals import Renewals
from secondaryd.zones.roster import Roster, ZoneConfig
from secondaryd.zones.state import Source, StoredZone, ZoneState

_IN_ONE_VIEW = 200
_EVERYTHING = ~Affects(0)

Done = Callable[[SecondarydError | None], None]


class Applied(NamedTuple):
    added: list[bytes]
    removed: list[bytes]
    changed: list[bytes]


class Pending:
    """An edit on its way to the disk. `done` is called with its error, if any, as soon as the commit has ended."""

    __slots__ = ("_error", "_has_ended", "_store", "done")

    def __init__(self, store: Store) -> None:
        self._store = store
        self._error: SecondarydError | None = None
        self._has_ended = False
        self.done: Done | None = None

    def end(self, error: SecondarydError | None) -> None:
        self._error = error
        self._has_ended = True
        if self.done:
            self.done(error)

    async def wait(self) -> None:
        """Raises the edit's error. It is not cancelled, so the caller always learns the outcome."""
        if not self._has_ended:
            await self._store.flush()
        if self._error:
            try:
                raise self._error
            finally:
                self._error = None  # Or its traceback would lead back to it, and keep the caller's draft alive.


class _Comparison:
    """Zones with the same settings share one Zone, so each pair is compared once. Keeping it keeps its id."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], tuple[Zone, Zone, Affects]] = {}

    def affected(self, before: Zone, after: Zone) -> Affects:
        key = id(before), id(after)
        if key not in self._known:
            self._known[key] = before, after, affected(before, after)
        return self._known[key][2]

    def calls_off_work(self, before: Zone, after: ZoneConfig | None) -> bool:
        return after is None or after.is_reset or Affects.WORK in self.affected(before, after.settings)


class ZoneTable:
    """The zones that we serve. `make_source` gives a zone what fetches its versions."""

    def __init__(self, store: Store, scheduler: Scheduler, make_source: Callable[[ZoneState], Source]) -> None:
        self.store = store
        self._renewals = Renewals(store, scheduler)
        self.served: dict[bytes, ZoneState] = {}
        self.roster = Roster(Config())
        self._observers: defaultdict[type, list[ZoneObserver]] = defaultdict(list)  # By the kind of event
        self.changing = trio.Lock()  # Held from before a Relisting is worked out until it has been applied.
        self._make_source = make_source

    def observe(self, *observers: ZoneObserver) -> None:
        """They are told in this order."""
        for observer in observers:
            for kind in observer.heeds:
                self._observers[kind].append(observer)

    def get(self, origin: bytes) -> ZoneState:
        """Raises SecondarydError."""
        if zone := self.served.get(origin):
            return zone
        with self.store.read() as txn:
            is_kept = zone_list.removed_zone(txn, origin) is not None
        note = ""
        if is_kept:
            note = "; it was removed, and is served again if you put it back"
        elif above := next(filter(self.served.__contains__, ancestors(origin)), None):
            note = f"; did you mean {name_to_text(above)}?"
        raise NoSuchZone(f"there is no zone {name_to_text(origin)}{note}")

    # One zone

    def commit(self, zone: ZoneState, edit: Edit, is_wanted: Callable[[], bool] = lambda: True) -> Pending:
        """Store an edit soon. It needs no task, which keeps a cold start quick.

        `is_wanted` is asked inside the commit, so that work which was called off a moment before leaves no trace.
        """
        pending = Pending(self.store)
        self.store.submit(partial(self._write, zone, edit, is_wanted), partial(self._written, zone, edit, pending))
        return pending

    def _write(self, zone: ZoneState, edit: Edit, is_wanted: Callable[[], bool], txn: Txn) -> Written:
        if zone.retired or txn.zones.get(zone.origin) is None or not is_wanted():
            raise changed_meanwhile(zone)
        stored, event = edit.write(txn, zone, StoredZone.read(txn, zone.origin), self.store.now())
        if event:
            self._tell_in_commit(txn, event)
        return stored, event

    def _written(self, zone: ZoneState, edit: Edit, pending: Pending, result: Written | Exception) -> None:
        if isinstance(result, Exception):
            pending.end(_explained(result, zone))
            return
        if zone.kept_back:
            self.store.tidy()  # It may have become garbage.
        stored, event = result
        if isinstance(edit, Publish):
            if zone.header:
                self.store.leases.end(zone.header.version)
            zone.last_success = edit.source
            if zone.damage and not edit.draft.base:
                zone.damage = None
                log.info("zone repaired", zone=zone.origin)
        elif isinstance(edit, KeepBack):
            log.error("version kept back", zone=zone.origin, serial=edit.draft.serial(), reason=edit.reason)
        known_before = zone.stored.known
        zone.stored = stored.renewed_as(zone.stored)
        if zone.heard and stored.known and not zone.heard.word.is_after(stored.known.word):
            zone.heard = None
        if zone.config.is_produced:
            self.note_consumer(zone, 0)
        if stored.known != known_before:
            self.pass_on_word(zone)
        if event:
            self._tell(zone, event)
        pending.end(None)
        zone.source.store_changed()

    def hear(self, zone: ZoneState, known: KnownWord) -> None:
        """A later word counts at once, whether or not the disk can be written."""
        if known.word.is_after(zone.word) and not zone.retired:
            zone.heard = known
            self._tell(zone, Heard(zone.origin, zone.config))
            zone.source.store_changed()

    def pass_on_word(self, zone: ZoneState) -> None:
        self._tell(zone, WordSettled(zone.origin, zone.config))

    def note_consumer(self, zone: ZoneState, members: int) -> None:
        """A consumer of a produced catalog has that many members. More than we ever had shows that we were rebuilt."""
        with self.store.read() as txn:
            counts = MEMBER_COUNTS.get(txn, zone.origin) or MemberCounts()
        seen = max(counts.seen, zone.members_seen, members)
        zone.members_seen = seen if seen > counts.listed else 0
        if zone.members_seen > counts.seen:
            log.error("catalog withheld", zone=zone.origin, ours=counts.listed, theirs=seen)
            self.store.submit(partial(write_members_seen, zone.origin, seen), lambda _: None)

    async def stop_withholding(self, zone: ZoneState) -> None:
        await self.store.write(partial(write_members_seen, zone.origin, zone.members_seen, is_accepted=True))
        zone.members_seen = 0
        self.pass_on_word(zone)

    def renew(self, zone: ZoneState, version: int, deadline: float) -> None:
        """Give a version a later deadline, at once. It does nothing if that is no later, or if another is served."""
        old = zone.header
        if old is None or old.version != version or deadline <= old.deadline:
            return
        now = self.store.now()
        header = old.replace(deadline=deadline, confirmed_at=now)
        zone.stored = zone.stored._replace(header=header)
        self._renewals.note(zone, header)
        if old.deadline <= now < deadline:
            self._tell_revived(zone)

    def _tell_revived(self, zone: ZoneState) -> None:
        """The zone is served again whether or not the commit succeeds."""
        event = Revived(zone.origin, zone.config)

        def write(txn: Txn) -> None:
            write_deadlines([zone], txn)
            self._tell_in_commit(txn, event)

        def done(_: object) -> None:
            if not zone.retired:
                self._tell(zone, event)

        self.store.submit(write, done)

    async def store_deadlines(self) -> None:
        await self._renewals.store_exactly(list(self.served.values()))

    def note_damage(self, zone: ZoneState, damage: DamagedZone) -> None:
        """A damaged journal is dropped, and a damaged copy is fetched again."""
        if zone.retired or zone.damage:
            return
        if isinstance(damage, DamagedJournal):
            log.error("history dropped", zone=zone.origin, error=damage)
            self.commit(zone, DropJournal())
            self.store.tidy()
            return
        log.error("zone damaged", zone=zone.origin, error=damage)
        zone.damage = damage.as_fault()
        zone.source.store_changed()
        zone.source.request(whole=zone.config.is_primary)

    @contextmanager
    def frozen(self, zone: ZoneState) -> Iterator[None]:
        """Meanwhile the zone takes nothing from its source, so that a busy one cannot outrun its rollback."""
        zone.is_frozen = True
        zone.source.store_changed()
        try:
            yield
        finally:
            zone.is_frozen = False
            zone.source.store_changed()

    # The list of zones

    async def apply(self, change: Relisting, then: Callable[[], None]) -> Applied:
        """Carry out a start, a reload, a catalog's change or a command. If the commit fails, nothing has changed.

        `then` is called between the commit and the start of the zones, to bring the roster up to date.
        """
        comparison = _Comparison()
        relisted = change.stored or await self._pause_and_store(change, comparison)
        then()
        for origin, serial in relisted.no_longer_kept_back:
            log.info("version no longer kept back", zone=origin, serial=serial)
        applied = Applied([], [], [])
        pace = Pace()
        # In the store's order, zones that share a commit share its pages.
        for origins in chunks(sorted(change.wanted), _IN_ONE_VIEW):
            await pace.rest()
            with self.store.read() as txn:
                for origin in origins:
                    if origin in relisted.afresh:
                        self._retire(origin)
                    self._take_up(origin, change, txn, comparison, applied)
        self.store.tidy()
        return applied

    async def _pause_and_store(self, change: Relisting, comparison: _Comparison) -> Relisted:
        paused = []
        pace = Pace()
        try:
            for origin, config in change.wanted.items():
                if zone := self.served.get(origin):
                    if comparison.calls_off_work(zone.config, config):
                        paused.append(zone)
                        zone.source.pause()
                    await pace.rest()
            return await self.store.write(partial(self._write_list, change))
        except BaseException:
            for zone in paused:
                zone.source.start()
            raise

    def _write_list(self, change: Relisting, txn: Txn) -> Relisted:
        def before(origin: bytes) -> Zone | None:
            zone = self.served.get(origin)
            return zone.config if zone else None

        return change.write(txn, self.store.now(), before, self._tell_in_commit)

    def _take_up(self, origin: bytes, change: Relisting, txn: Txn, comparison: _Comparison, applied: Applied) -> None:
        config = change.wanted[origin]
        if config is None:
            self._retire(origin)
            kept_seconds = int(self.roster.config.server.keep_removed)
            log.warning("zone removed", zone=origin, reason=change.reason, kept_seconds=kept_seconds)
            applied.removed.append(origin)
        elif zone := self.served.get(origin):
            affects = comparison.affected(zone.config, config.settings)
            self._reconfigure(zone, config, affects, txn)
            if affects:
                applied.changed.append(origin)
        else:
            stored = StoredZone.read(txn, origin)
            if not stored.header and txn.zones.get(origin):
                ends_hold = HOLDS.get(txn, origin) is not None
                log.error("zone damaged", zone=origin, error=DamagedZone("its header is lost"), ends_hold=ends_hold)
            self._start(ZoneState(origin, config.settings, config.catalog, stored, self._make_source))
            applied.added.append(origin)

    def _start(self, zone: ZoneState) -> None:
        self.served[zone.origin] = zone
        zone.source.start()
        if zone.config.is_produced:
            self.note_consumer(zone, 0)
        self._tell(zone, SettingsApplied(zone.origin, zone.config, None, _EVERYTHING))

    def _reconfigure(self, zone: ZoneState, config: ZoneConfig, affects: Affects, txn: Txn) -> None:
        before = zone.config
        zone.config = config.settings
        zone.catalog = config.catalog
        if not affects:
            return
        zone.stored = StoredZone.read(txn, zone.origin).renewed_as(zone.stored)
        if (before.is_primary, before.is_produced) != (zone.config.is_primary, zone.config.is_produced):
            zone.source.stop(f"{name_to_text(zone.origin)} changed between `file` and `primaries` meanwhile")
            zone.source = self._make_source(zone)
        zone.source.store_changed()
        zone.source.start()
        self._tell(zone, SettingsApplied(zone.origin, zone.config, before, affects))

    def _retire(self, origin: bytes) -> None:
        if zone := self.served.pop(origin, None):
            zone.retired = True
            zone.source.stop(f"{name_to_text(origin)} was removed or reset meanwhile")
            self._tell(zone, Removed(origin, zone.config))

    def _tell_in_commit(self, txn: Txn, event: ZoneEvent) -> None:
        for observer in self._observers[type(event)]:
            observer.in_commit(txn, event)

    def _tell(self, zone: ZoneState, event: ZoneEvent) -> None:
        for observer in self._observers[type(event)]:
            try:
                observer.after_commit(zone, event)
            except Exception:
                log.bug(type(observer).__name__, zone=zone.origin)


def _explained(error: Exception, zone: ZoneState) -> SecondarydError:
    """Any other error in a commit is a bug of ours, and nobody else's fault."""
    if isinstance(error, SecondarydError):
        return error
    try:
        raise error
    except Exception:
        log.bug("commit", zone=zone.origin)
    return InternalError()
