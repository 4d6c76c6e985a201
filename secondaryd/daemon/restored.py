"""The first start after a restore. Caches may hold later data than ours, and remember later serials."""

from functools import partial
from typing import TYPE_CHECKING

from secondaryd import log
from secondaryd.store.backup import flush_owed
from secondaryd.store.database import Txn
from secondaryd.store.errors import StoreError
from secondaryd.store.store import Store
from secondaryd.transfer.state import ZoneState

if TYPE_CHECKING:
    from secondaryd.fanout.originator import Originator

ZONES_PER_COMMIT = 500


async def flush_restored(store: Store, originator: "Originator | None", zones: list[ZoneState]) -> None:
    """Queue a flush of every zone, if that is owed. What fails is done at the next start."""
    with store.read() as txn:
        if not flush_owed.is_set(txn):
            return
    try:
        for start in range(0, len(zones), ZONES_PER_COMMIT):
            if originator:
                await store.write(partial(_queue, originator, zones[start : start + ZONES_PER_COMMIT]))
        await store.write(flush_owed.clear)
    except StoreError as error:
        log.error("caches not flushed after the restore", error=error)
    else:
        log.info("started from a backup", zones=len(zones))


def _queue(originator: "Originator", zones: list[ZoneState], txn: Txn) -> None:
    for zone in zones:
        originator.record_zone(txn, zone.config, zone.origin)
