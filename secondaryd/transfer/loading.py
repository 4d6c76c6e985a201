"""Reads a primary zone's file into the store."""

from secondaryd import log
from secondaryd.store.draft import Draft
from secondaryd.store.fingerprints import store_fingerprint, stored_fingerprint
from secondaryd.store.header import FOREVER
from secondaryd.transfer.publisher import Publisher, is_verified
from secondaryd.transfer.slots import Slots
from secondaryd.transfer.state import Progress, ZoneState
from secondaryd.wire.constants import SOA
from secondaryd.wire.record import Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.zone.errors import BadVersion
from secondaryd.zone.masterfile.fingerprint import fingerprint


async def load_file(zone: ZoneState, publisher: Publisher, readers: Slots, *, any_serial: bool) -> bool:
    """Returns whether it held a new version. Raises SecondarydError.

    New content needs a newer serial, or secondaries would never get it. A zone has one of `readers` while it
    reads, but not while it waits for its last commit, so that many small zones can share one.
    """
    path = zone.config.file
    assert path
    async with readers:
        digest = await fingerprint(path)
    with publisher.store.read() as txn:
        if (
            digest
            and not is_verified(zone.config)
            and not any_serial
            and digest == stored_fingerprint(txn, zone.origin)
        ):
            zone.last_success = f"read from {path}"
            return False
    is_new = await _load(zone, publisher, readers, any_serial=any_serial)
    zone.last_success = f"read from {path}"
    async with readers:
        if digest and digest != await fingerprint(path):  # It was written to while we read it.
            digest = None
    if digest:
        await publisher.store.write(lambda txn: store_fingerprint(txn, zone.origin, digest))
    return is_new


async def _load(zone: ZoneState, publisher: Publisher, readers: Slots, *, any_serial: bool) -> bool:
    path, served = zone.config.file, zone.header
    zone.progress = Progress("file", str(path), publisher.store.now())
    with publisher.draft(zone) as draft:
        async with readers:
            soa = await _read(zone, draft)
            differs = await publisher.prepare(zone, draft, soa, incremental=False)
        serial = Soa.from_rdata(soa.rdata).serial
        if served and served.deadline == FOREVER:
            if not differs and soa == served.soa_record:
                return False
            if not any_serial and not is_newer(serial, served.serial):
                raise BadVersion(_unraised(str(path), serial, served.serial))
        await publisher.publish(zone, draft, FOREVER)
    log.info("zone loaded", zone=zone.origin, file=path, serial=serial, records=zone.progress.records)
    return True


async def _read(zone: ZoneState, draft: Draft) -> Record:
    from secondaryd.zone.masterfile.read import read_zone

    assert zone.config.file and zone.progress
    soa = None
    for record in read_zone(zone.config.file, zone.origin, zone.config.include_dir):
        draft.collector.add(record.owner, record.rtype, record.ttl, record.rdata)
        zone.progress.records += 1
        zone.progress.size += len(record.owner) + len(record.rdata)
        if record.rtype == SOA:
            soa = record
        if zone.progress.records % 32 == 0:
            await draft.make_room()
    assert soa, "read_zone rejects a file without one"
    return soa


def _unraised(path: str, serial: int, served: int) -> str:
    if serial == served:
        return f"{path}: the content has changed but the serial is still {serial}; raise it"
    return f"{path}: serial {serial} is older than {served}, which is served; raise it, or force it with `retransfer`"
