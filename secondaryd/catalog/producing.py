"""Makes the catalogs that have `catalog = "produce"`, from the zones that have `member_of`."""

import time
from collections.abc import Iterator

import trio

from secondaryd import log
from secondaryd.config.zones import Zone
from secondaryd.content import produced
from secondaryd.content.errors import BadVersion
from secondaryd.content.produced import Listed, Mark
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.runtime.schedule import Lane, Scheduler
from secondaryd.store.draft import Draft
from secondaryd.store.header import FOREVER, Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import MEMBER_COUNTS, MemberCounts
from secondaryd.wire.record import Record
from secondaryd.wire.serial import distance
from secondaryd.zones.admission import SEE_STATUS, admit, draft_for, kept_back_text
from secondaryd.zones.events import Published, Removed, SettingsApplied, ZoneEvent, ZoneObserver
from secondaryd.zones.labels import own_label
from secondaryd.zones.local import LocalSource
from secondaryd.zones.state import Progress, ZoneState
from secondaryd.zones.table import ZoneTable

AT_ONCE = 4
LONGEST_LEAD = 60  # Seconds by which a serial may run ahead of the clock. Then there is one version a second.
SOURCE = "produced"

Changes = dict[bytes, Listed | None]  # By label


class Producers(ZoneObserver):
    """Tells each produced catalog of the members that come and go."""

    def __init__(self, zones: ZoneTable, scheduler: Scheduler) -> None:
        self.zones = zones
        self.scheduler = scheduler
        self.lane = Lane(AT_ONCE)
        self._inherited: dict[bytes, bytes] = {}  # By zone. The roster forgets a membership before we hear of that.

    def in_commit(self, txn: Txn, event: ZoneEvent) -> None:
        if isinstance(event, Published) and event.config.is_produced and (mark := Mark.of(event.change.new_soa)):
            counts = MEMBER_COUNTS.get(txn, event.origin) or MemberCounts()
            MEMBER_COUNTS.put(txn, event.origin, counts._replace(listed=max(counts.listed, mark.members)))

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if isinstance(event, Removed):
            self._note(zone, event.config, is_listed=False)
        elif isinstance(event, SettingsApplied):
            if event.before:
                self._note(zone, event.before, is_listed=False)
            self._note(zone, event.config, is_listed=True)

    def _note(self, member: ZoneState, settings: Zone, *, is_listed: bool) -> None:
        if (origin := settings.listed_in) is None:
            return
        if is_listed:
            label = self.label_of(member)
        else:
            label = self._inherited.pop(member.origin, b"") or produced.label_for(member.origin, settings.owner)
        catalog = self.zones.served.get(origin)
        if catalog and isinstance(catalog.source, Producer):
            catalog.source.note(label, Listed(member.origin, settings.member_group) if is_listed else None)

    def label_of(self, member: ZoneState) -> bytes:
        label = self._inherited.get(member.origin) or own_label(self.zones, member)
        if member.catalog:
            self._inherited[member.origin] = label
        return label

    async def caught_up(self) -> None:
        """Wait until the catalogs list what they should, unless they are changing too fast for that."""
        for origin in self.zones.roster.produced:
            source = self.zones.served[origin].source if origin in self.zones.served else None
            if isinstance(source, Producer) and source.has_changes() and not source.is_far_ahead():
                await source.request(whole=False).wait()


class Producer(LocalSource):
    """The source of a produced catalog. While it knows the served version, a change costs only its own members."""

    failure = "catalog not produced"
    cause = "the catalog was not produced"

    def __init__(self, shared: Producers, zone: ZoneState) -> None:
        super().__init__(shared.scheduler, shared.lane, zone)
        self._zones = shared.zones
        self._label_of = shared.label_of
        self._changes: Changes = {}
        self._known: int | None = None  # The version to which `_changes` apply

    def note(self, label: bytes, listed: Listed | None) -> None:
        self._changes[label] = listed
        if not self._is_paused:
            self._scheduler.soon(self)

    def has_changes(self) -> bool:
        return bool(self._changes or self.scope)

    def is_far_ahead(self) -> bool:
        header = self._zone.header
        return header is not None and distance(header.serial, int(time.time())) >= LONGEST_LEAD

    async def load(self, *, any_serial: bool) -> None:
        if self.is_far_ahead():
            await trio.sleep(1)
        zone = self._zone
        async with self._zones.changing:
            base = zone.base
            mark = Mark.of(base.soa_record) if base else None
            is_known = base is not None and base.version == self._known and not (base.needs_transfer or any_serial)
            changes = self._changes if is_known else await self._all_members()
            self._changes = {}
            self._known = None  # Until this has worked
        with draft_for(self._zones.store, zone) as draft:
            if is_known and mark:
                new = await self._edit(draft, changes, mark)
            else:
                new = await self._fill(draft, changes)
            if not (base and new == mark and base.deadline == FOREVER and (zone.is_held or not base.needs_transfer)):
                await self._publish(draft, zone.header, new, incremental=is_known)
        self._known = zone.header.version if zone.header else None

    async def _all_members(self) -> Changes:
        found: Changes = {}
        pace = Pace()
        for some in chunks(list(self._zones.served.values())):
            for zone in some:
                if zone.config.listed_in == self._zone.origin:
                    found[self._label_of(zone)] = Listed(zone.origin, zone.config.member_group)
            await pace.rest()
        return found

    async def _edit(self, draft: Draft, changes: Changes, mark: Mark) -> Mark:
        origin = self._zone.origin
        for some in chunks(list(changes.items())):
            edits: list[tuple[bool, Record]] = []
            with self._zones.store.snapshot(origin) as snapshot:
                for label, listed in some:
                    before = [record for name in produced.member_names(origin, label) for record in snapshot.at(name)]
                    after = produced.member_records(origin, label, listed) if listed else []
                    edits += [(False, record) for record in before if record not in after]
                    edits += [(True, record) for record in after if record not in before]
            mark = mark.after(edits)
            await draft.edit(edits)
            await draft.make_room()
        return mark

    async def _fill(self, draft: Draft, members: Changes) -> Mark:
        origin = self._zone.origin
        mark = Mark()

        def batches() -> Iterator[bytes]:
            nonlocal mark
            yield b"".join(record.to_wire() for record in produced.apex_records(origin))
            for some in chunks(list(members.items())):
                records = [one for label, it in some if it for one in produced.member_records(origin, label, it)]
                mark = mark.after((True, record) for record in records)
                yield b"".join(record.to_wire() for record in records)

        await draft.fill(batches())
        return mark

    async def _publish(self, draft: Draft, served: Header | None, mark: Mark, *, incremental: bool) -> None:
        zone = self._zone
        store = self._zones.store
        if zone.is_held:
            raise BadVersion(f"its members are not changed while it is held; {SEE_STATUS}")
        serial = produced.next_serial(served.serial if served else None, time.time(), mark)
        soa = produced.soa_for(zone.origin, serial, mark)
        if not incremental:
            draft.collector.add(soa.owner, soa.rtype, soa.ttl, soa.rdata)
        progress = Progress("file", SOURCE, store.now())
        admission = await admit(store, zone, draft, soa, progress, incremental=incremental)
        edit = admission.edit(draft, FOREVER, SOURCE)
        await self._zones.commit(zone, edit, lambda: not self._is_called_off()).wait()
        if zone.kept_back:
            raise BadVersion(f"{kept_back_text(zone.kept_back)}; {SEE_STATUS}")
        log.info("catalog produced", zone=zone.origin, serial=serial, members=mark.members)
