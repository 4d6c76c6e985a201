"""What `status` says of a cache."""

import sys
from collections.abc import Collection, Iterable, Iterator

from secondaryd.fanout.drivers.base import SHOWN_AS_UNSUPPORTED, UNREACHED_PEER, FlushFailure
from secondaryd.fanout.outbox.partials import PartialFlushes
from secondaryd.fanout.outbox.stored import Outbox, Summary
from secondaryd.fanout.send.delivery import Delivery
from secondaryd.fanout.send.sender import CacheSender
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.status import CacheStatus
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store


def for_zone(sender: CacheSender, origin: bytes, partials: PartialFlushes, txn: Txn, now: float) -> CacheStatus:
    summaries = _summaries(sender, [origin], txn)
    deliveries = [sender.deliveries[origin]] if origin in sender.deliveries else []
    reason = _why_refilled(sender, [origin], deliveries, partials, now) or partials.reason(sender.name, now, [origin])
    status = _status(sender, summaries, deliveries, reason, now)
    status.confirmed_serial = summaries[0].confirmed_serial if summaries else None
    if _only_waits_its_turn(sender, origin):
        status.lag = 0.0
    status.confirmed, status.failures = (
        sum(one.confirmed for one in deliveries),
        sum(one.failures for one in deliveries),
    )
    return status


async def for_all_zones(
    sender: CacheSender, origins: Collection[bytes], partials: PartialFlushes, store: Store
) -> CacheStatus:
    """`origins` are the zones that list it. It has a confirmed serial only if that is a single zone."""
    summaries, deliveries, in_turn, pace = list[Summary](), list[Delivery](), 0, Pace()
    for chunk in _deliveries(sender):
        deliveries += [one for _, one in chunk if one.failure or one.stale_sources or one.awaits_peers]
        busy = [origin for origin, one in chunk if one.has_entries or one.running]
        if others := [origin for origin in busy if not _only_waits_its_turn(sender, origin)]:
            with store.read() as txn:
                summaries += _summaries(sender, others, txn)
        in_turn += len(busy) - len(others)
        await pace.rest()
    now = store.now()
    reason = _why_refilled(sender, origins, deliveries, partials, now) or partials.reason(sender.name, now)
    status = _status(sender, summaries, deliveries, reason, now)
    status.backlog += in_turn
    with store.read() as txn:
        if len(origins) == 1 and (only := _summaries(sender, origins, txn)):
            status.confirmed_serial = only[0].confirmed_serial
    status.confirmed, status.failures = sender.confirmed, sender.failures
    check = sender.check
    status.check_failed = check.has_failed()
    if check.failure and not status.error:
        _set_error(status, check.failure, now - check.failed_at)
    return status


def _only_waits_its_turn(sender: CacheSender, origin: bytes) -> bool:
    """That is no lag, or every large cold start would raise the alert for a cache that is keeping up with our pace."""
    delivery = sender.deliveries.get(origin)
    return bool(delivery and delivery.is_first_version and not delivery.failure)


async def failing_zones(senders: list[CacheSender]) -> dict[bytes, str]:
    """For each zone whose flushes fail, the first cache at which they do, and why."""
    failing, pace = dict[bytes, str](), Pace()
    for sender in senders:
        for chunk in _deliveries(sender):
            for origin, one in chunk:
                if one.failure and (one.has_entries or one.failure.fault in SHOWN_AS_UNSUPPORTED):
                    failing.setdefault(origin, sys.intern(f"cache {sender.name} is not flushed: {one.failure.kind}"))
            await pace.rest()
    return failing


def _deliveries(sender: CacheSender) -> Iterator[list[tuple[bytes, Delivery]]]:
    """As they are now, though the reader gives way between chunks."""
    both = zip(chunks(list(sender.deliveries)), chunks(list(sender.deliveries.values())), strict=True)
    return (list(zip(origins, deliveries, strict=True)) for origins, deliveries in both)


def _summaries(sender: CacheSender, origins: Iterable[bytes], txn: Txn) -> list[Summary]:
    return [summary for origin in origins if (summary := Outbox(txn, sender.name, origin).summary())]


def _why_refilled(
    sender: CacheSender,
    origins: Collection[bytes],
    deliveries: Iterable[Delivery],
    partials: PartialFlushes,
    now: float,
) -> str | None:
    """A cache is no fresher than the servers and caches that it fetches from."""
    if any(delivery.awaits_peers for delivery in deliveries):
        return UNREACHED_PEER
    lagging = next((delivery.stale_sources for delivery in deliveries if delivery.stale_sources), ())
    sources = dict.fromkeys([*lagging, *(cache for cache in sender.behind if partials.reason(cache, now, origins))])
    return f"it can fetch old answers again from {', '.join(sources)}" if sources else None


def _status(
    sender: CacheSender, summaries: list[Summary], deliveries: Collection[Delivery], reason: str | None, now: float
) -> CacheStatus:
    cache, driver = sender.cache, sender.driver
    status = CacheStatus(
        name=sender.name,
        protocol=cache.protocol,
        address=cache.shown_address(),
        software=driver.software,
        backlog=sum(summary.pending for summary in summaries),
        lag=max((now - summary.oldest for summary in summaries if summary.pending), default=0.0),
        partial=reason is not None,
        partial_reason=reason,
        awaits_peers=any(delivery.awaits_peers for delivery in deliveries),
    )
    latest = max((one for one in deliveries if one.failure), key=lambda one: one.failed_at, default=None)
    if latest and latest.failure:
        _set_error(status, latest.failure, now - latest.failed_at)
    return status


def _set_error(status: CacheStatus, failure: FlushFailure, ago: float) -> None:
    status.error, status.error_ago = str(failure), ago
    status.unsupported = failure.fault in SHOWN_AS_UNSUPPORTED
