"""Reads primary zones' files into the store."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.content.errors import BadVersion
from secondaryd.content.masterfile.fingerprint import fingerprint
from secondaryd.errors import InternalError, SecondarydError
from secondaryd.runtime.pace import in_slices
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.runtime.slots import Slots
from secondaryd.store.draft import Draft
from secondaryd.store.errors import StoreError
from secondaryd.store.fingerprints import store_fingerprint, stored_fingerprint
from secondaryd.store.header import FOREVER
from secondaryd.wire.record import Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.zones.admission import Admission, admit, draft_for, kept_back_text
from secondaryd.zones.edits import Discard
from secondaryd.zones.state import PendingCommand, Progress, SourceCondition, SourceReport, ZoneState
from secondaryd.zones.table import ZoneTable
from secondaryd.zones.verification import is_verified

FILES_AT_ONCE = 8
COMMITS_AT_ONCE = 176  # Zones that have been read, and wait to share a commit
_AT_REST = SourceCondition("primary")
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


class FileLoader(Job):
    """The source of a primary zone; see `state.Source`. Requests that come before a reading begins share it."""

    __slots__ = ("_commands", "_error", "_is_paused", "_progress", "_shared", "_zone")

    def __init__(self, shared: FileLoaders, zone: ZoneState) -> None:
        super().__init__()
        self._shared, self._zone = shared, zone
        self._commands: list[tuple[PendingCommand, bool]] = []
        self._error: str | None = None
        self._progress: Progress | None = None
        self._is_paused = True

    def start(self) -> None:
        self._is_paused = False
        self._shared.scheduler.soon(self)

    def pause(self) -> None:
        self._is_paused = True
        self._shared.scheduler.cancel(self)

    def stop(self, reason: str) -> None:
        self.pause()
        self._finish(len(self._commands), reason)

    def store_changed(self) -> None:
        """The file is read only when that is asked for."""

    def notified(self, primaries: Collection[Remote], serial: int | None) -> None:
        """It has no primaries."""

    def request(self, *, whole: bool) -> PendingCommand:
        self._commands.append((command := PendingCommand(), whole))
        if not self._is_paused:
            self._shared.scheduler.soon(self)
        return command

    @property
    def condition(self) -> SourceCondition:
        """An error names its own file and line, so all of them count as one cause."""
        if self._error is None and self._progress is None:
            return _AT_REST
        cause = self._error and "the zone file was not loaded"
        return SourceCondition("primary", cause, is_transferring=self._progress is not None)

    def report(self, now: float) -> SourceReport:
        next_at = self.timer[0] if self.timer else now if self.queue else None
        return SourceReport(self._error, None, next_at, None, self._progress, [])

    def lane(self) -> Lane:
        return self._shared.lane

    async def run(self) -> float | None:
        """If it is cancelled, its commands wait for the next reading."""
        served, before, retry_at = len(self._commands), self._zone.header, None
        try:
            await self._load(any_serial=any(whole for _, whole in self._commands))
            self._error = None
        except SecondarydError as error:
            if self._is_called_off():
                return None
            self._error = str(error)
            log.error("zone file not loaded", zone=self._zone.origin, error=error)
            retry_at = self._shared.store.now() + AFTER_STORE_ERROR if isinstance(error, StoreError) else None
        except Exception:
            self._error = str(InternalError())
            self._finish(served, self._error)
            raise
        finally:
            self._progress = None
        self._finish(served, self._error, is_new=self._zone.header is not before)
        return retry_at

    def _finish(self, count: int, error: str | None, *, is_new: bool = False) -> None:
        for command, _ in self._commands[:count]:
            command.brought_new_version = is_new
            command.finish(error)
        del self._commands[:count]

    def _is_called_off(self) -> bool:
        return self.scope is None or self.scope.cancel_called

    async def _load(self, *, any_serial: bool) -> None:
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
        """Returns the version that has the file's content.

        New content needs a newer serial, or secondaries would never get it. That holds too for a zone that was a
        secondary until now, for as long as others may be serving its copy.
        """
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
                raise BadVersion(f"{path} is not loaded while the zone is held; `secondaryd release` ends that")
            is_binding = served and not served.needs_transfer and zone.time_left(store.now()) > 0
            if served and is_binding and not (is_same or any_serial or is_newer(serial, served.serial)):
                raise BadVersion(_unraised(str(path), serial, served.serial))
            edit = admission.edit(draft, FOREVER, f"read from {path}")
            await zones.commit(zone, edit, lambda: not self._is_called_off()).wait()
        if zone.kept_back:
            raise BadVersion(f"{path}: {kept_back_text(zone.kept_back)}")
        log.info("zone loaded", zone=zone.origin, file=path, serial=serial, records=progress.records)
        return draft.ident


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
