"""Reads primary zones' files into the store."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from secondaryd import log
from secondaryd.content.errors import BadVersion
from secondaryd.content.masterfile.fingerprint import fingerprint
from secondaryd.runtime.pace import in_slices
from secondaryd.runtime.schedule import Lane, Scheduler
from secondaryd.runtime.slots import Slots
from secondaryd.store.draft import Draft
from secondaryd.store.fingerprints import store_fingerprint, stored_fingerprint
from secondaryd.store.header import FOREVER, Header
from secondaryd.wire.record import Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.zones.admission import SEE_STATUS, Admission, admit, draft_for, kept_back_text
from secondaryd.zones.edits import Discard
from secondaryd.zones.local import LocalSource
from secondaryd.zones.state import Progress, ZoneState
from secondaryd.zones.table import ZoneTable
from secondaryd.zones.verification import is_verified

FILES_AT_ONCE = 8
COMMITS_AT_ONCE = 176  # Zones that have been read, and wait to share a commit
# Reads a catalog's members, given its name, `max_members` and its records. Raises SecondarydError.
ListMembers = Callable[[bytes, int, Callable[[], Iterator[Record]]], object]


class FileLoaders:
    """What all loaders share. A zone has one of `readers` while it reads, but not while it waits for its commit."""

    def __init__(self, scheduler: Scheduler, zones: ZoneTable, list_members: ListMembers) -> None:
        self._list_members = list_members
        self.scheduler = scheduler
        self.zones = zones
        self.store = zones.store
        self.lane = Lane(FILES_AT_ONCE + COMMITS_AT_ONCE)
        self.readers = Slots(FILES_AT_ONCE)

    async def admit(self, zone: ZoneState, draft: Draft, soa: Record, progress: Progress) -> Admission:
        """A catalog that could not be applied is a bad file too, so it is neither served nor passed on."""
        admission = await admit(self.store, zone, draft, soa, progress)
        if zone.config.catalog:
            try:
                with draft.overlay() as new:
                    await in_slices(partial(self._list_members, zone.origin, zone.config.max_members), new.records)
            except BadVersion as error:
                raise BadVersion(f"{progress.source}: {error}") from None
        return admission


class FileLoader(LocalSource):
    """The source of a zone that has a file."""

    __slots__ = ("_shared",)
    failure = "zone file not loaded"
    cause = "the zone file was not loaded"

    def __init__(self, shared: FileLoaders, zone: ZoneState) -> None:
        super().__init__(shared.scheduler, shared.lane, zone)
        self._shared = shared

    async def load(self, *, any_serial: bool) -> None:
        zone, store, path = self._zone, self._shared.store, self._zone.config.file
        assert path
        async with self._shared.readers:
            digest = await fingerprint(path)
        with store.read() as txn:
            is_known = digest is not None and digest == stored_fingerprint(txn, zone.origin)
        if is_known and not any_serial and not _needs_judging(zone):
            zone.last_success = f"read from {path}"
            return
        version = await self._read_and_publish(path, any_serial=any_serial)
        zone.last_success = f"read from {path}"
        async with self._shared.readers:
            is_unchanged = digest is not None and digest == await fingerprint(path)  # It may have been written to.
        if digest and is_unchanged:
            await store.write(lambda txn: store_fingerprint(txn, zone.origin, version, digest))

    async def _read_and_publish(self, path: Path, *, any_serial: bool) -> int:
        """Returns the version that has the file's content."""
        zone = self._zone
        zones = self._shared.zones
        store = self._shared.store
        served = zone.header
        progress = self._progress = Progress("file", str(path), store.now())
        with draft_for(store, zone) as draft:
            async with self._shared.readers:
                soa = await read_into(draft, path, zone, progress)
                admission = await self._shared.admit(zone, draft, soa, progress)
            serial = Soa.from_rdata(soa.rdata).serial
            is_same = served is not None and not admission.differs and soa == served.soa_record
            if served and is_same and served.deadline == FOREVER and (zone.is_held or not served.needs_transfer):
                if zone.kept_back:
                    zones.commit(zone, Discard(zone.kept_back))
                return served.version
            if zone.is_held:
                raise BadVersion(f"{path} is not loaded while the zone is held; {SEE_STATUS}")
            if served and not (is_same or any_serial or may_replace(served, serial, store.now())):
                raise BadVersion(_unraised(str(path), serial, served.serial))
            edit = admission.edit(draft, FOREVER, f"read from {path}")
            await zones.commit(zone, edit, lambda: not self._is_called_off()).wait()
        if zone.kept_back:
            raise BadVersion(f"{path}: {kept_back_text(zone.kept_back)}; {SEE_STATUS}")
        log.info("zone loaded", zone=zone.origin, file=path, serial=serial, records=progress.records)
        return draft.ident


def may_replace(served: Header, serial: int, now: float) -> bool:
    """Whether a file with this serial may bring new content.

    It needs a newer serial, or secondaries would never get it. That holds too for a zone that was a secondary until
    now, for as long as others may be serving its copy.
    """
    return served.needs_transfer or served.deadline <= now or is_newer(serial, served.serial)


def _needs_judging(zone: ZoneState) -> bool:
    """Whether the file that is being served might be refused now, since its settings or the time have changed."""
    is_too_large = zone.header is not None and zone.header.size > zone.config.max_size
    return bool(zone.kept_back) or is_verified(zone.config) or zone.config.catalog or is_too_large


async def read_into(draft: Draft, path: Path, zone: ZoneState, progress: Progress) -> Record:
    """Returns the SOA record."""
    from secondaryd.content.masterfile.read import ZoneFile

    file = ZoneFile(path, zone.origin, include_dir=zone.config.include_dir)

    def counted() -> Iterator[bytes]:
        for batch in file.batches():
            progress.records += len(batch.lines)
            progress.size = file.size
            yield batch.wire

    await draft.fill(counted())
    file.log_warnings()
    assert file.soa, "a file without one is refused"
    return file.soa


def _unraised(path: str, serial: int, served: int) -> str:
    if serial == served:
        return f"{path}: the content has changed but the serial is still {serial}; raise it"
    return f"{path}: serial {serial} is older than {served}, which is served; raise it, or force it with `retransfer`"
