"""What `status` says of a cache."""

from collections.abc import Iterable

from secondaryd.fanout.drivers.base import Fault
from secondaryd.fanout.outbox import Outbox
from secondaryd.fanout.sender import CacheSender
from secondaryd.status import CacheStatus
from secondaryd.store.database import Txn


def cache_status(courier: CacheSender, origins: Iterable[bytes], txn: Txn, now: float) -> CacheStatus:
    """Summed over the zones. Only a single zone has a confirmed serial."""
    origins = list(origins)
    lanes = {origin: lane for origin in origins if (lane := courier.lanes.get(origin))}
    busy = origins if len(origins) == 1 else [origin for origin, lane in lanes.items() if lane.running]
    summaries = [summary for origin in busy if (summary := Outbox(txn, courier.name, origin).summary())]
    latest = max((lane for lane in lanes.values() if lane.failure), key=lambda lane: lane.failed_at, default=None)
    return CacheStatus(
        name=courier.name,
        protocol=courier.cache.protocol,
        address=str(courier.cache.address),
        confirmed_serial=summaries[0].confirmed_serial if len(origins) == 1 and summaries else None,
        backlog=sum(summary.owed for summary in summaries),
        lag=max((now - summary.oldest for summary in summaries if summary.owed), default=0.0),
        confirmed=sum(lane.confirmed for lane in lanes.values()),
        failures=sum(lane.failures for lane in lanes.values()),
        unsupported=bool(latest and latest.failure and latest.failure.fault in (Fault.UNSUPPORTED, Fault.SILENT)),
        partial=any(now < lane.partial_until for lane in lanes.values()),
        error=str(latest.failure) if latest else None,
        error_ago=now - latest.failed_at if latest else None,
    )
