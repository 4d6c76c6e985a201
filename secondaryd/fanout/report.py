"""What `status` says of a cache."""

from collections.abc import Iterable

from secondaryd.fanout.drivers.base import Fault
from secondaryd.fanout.outbox import Outbox
from secondaryd.fanout.sender import CacheSender
from secondaryd.status import CacheStatus
from secondaryd.store.database import Txn


def cache_status(sender: CacheSender, origins: Iterable[bytes], txn: Txn, now: float) -> CacheStatus:
    """Summed over the zones. Only a single zone has a confirmed serial."""
    origins = list(origins)
    deliveries = {origin: delivery for origin in origins if (delivery := sender.deliveries.get(origin))}
    busy = origins if len(origins) == 1 else [origin for origin, delivery in deliveries.items() if delivery.running]
    summaries = [summary for origin in busy if (summary := Outbox(txn, sender.name, origin).summary())]
    latest = max(
        (delivery for delivery in deliveries.values() if delivery.failure),
        key=lambda delivery: delivery.failed_at,
        default=None,
    )
    return CacheStatus(
        name=sender.name,
        protocol=sender.cache.protocol,
        address=str(sender.cache.address),
        confirmed_serial=summaries[0].confirmed_serial if len(origins) == 1 and summaries else None,
        backlog=sum(summary.pending for summary in summaries),
        lag=max((now - summary.oldest for summary in summaries if summary.pending), default=0.0),
        confirmed=sum(delivery.confirmed for delivery in deliveries.values()),
        failures=sum(delivery.failures for delivery in deliveries.values()),
        unsupported=bool(latest and latest.failure and latest.failure.fault in (Fault.UNSUPPORTED, Fault.SILENT)),
        partial=any(now < delivery.partial_until for delivery in deliveries.values()),
        error=str(latest.failure) if latest else None,
        error_ago=now - latest.failed_at if latest else None,
    )
