"""The first start after a restore. Caches may hold later data than ours, and remember later serials."""

from functools import partial

from secondaryd import log
from secondaryd.store.backup import flush_owed
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.zones.events import Returned, ZoneObserver
from secondaryd.zones.state import ZoneState

ZONES_PER_COMMIT = 500


async def flush_restored(store: Store, outboxes: ZoneObserver, zones: list[ZoneState]) -> None:
    """Queue a flush of every zone, if that is owed. What fails is done at the next start."""
    with store.read() as txn:
        if not flush_owed.is_set(txn):
            return
    try:
        for start in range(0, len(zones), ZONES_PER_COMMIT):
            await store.write(partial(_queue, outboxes, zones[start : start + ZONES_PER_COMMIT]))
        await store.write(flush_owed.clear)
    except StoreError as error:
        log.error("caches not flushed after the restore", error=error)
    else:
        log.info("started from a backup", zones=len(zones))


def _queue(outboxes: ZoneObserver, zones: list[ZoneState], txn: Txn) -> None:
    for zone in zones:
        outboxes.in_commit(txn, Returned(zone.origin, zone.config))
