"""Filling outboxes, inside the transaction that changes what we answer. Nothing here touches anything but `txn`."""

import time
from collections.abc import Mapping
from functools import partial

from secondaryd.config.caches import CacheSettings
from secondaryd.config.zones import Zone
from secondaryd.content.change import Change
from secondaryd.fanout.outbox.entry import OutboxEntry
from secondaryd.fanout.outbox.stored import Outbox
from secondaryd.fanout.plan.denials import itemized
from secondaryd.fanout.plan.flush import Flush, FlushCause, capped, merged, whole_zone
from secondaryd.fanout.plan.needs import FOREIGN_TTL, needs
from secondaryd.store.data.keys import NAMES, KeyMaker
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.zone_list import removed_zone
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record, Soa
from secondaryd.zones.events import Bypassed, Published, ZoneEvent

DENIAL_TTL = 3 * 3600  # For the denials and failures that stood in for a zone. RFC 2308 §5 advises no longer.


def queue_event(txn: Txn, caches: Mapping[str, CacheSettings], event: ZoneEvent, now: float) -> None:
    """Queue what caches must drop because of the event, even if we are killed right after its commit."""
    if isinstance(event, Published | Bypassed):
        queue_change(txn, caches, event.config, event.change, now)
    if not isinstance(event, Published | Bypassed) or (isinstance(event, Published) and event.was_expired):
        queue_zone(txn, caches, event.config, event.origin, now)


def queue_change(txn: Txn, caches: Mapping[str, CacheSettings], zone: Zone, change: Change, now: float) -> None:
    """`txn` shows the new version."""
    if not (listed := _listed(caches, zone)):
        return
    if change.old_soa is None:
        was_answered = any(txn.header(name) for name in ancestors(change.origin)[1:])
        queue_zone(txn, caches, zone, change.origin, now, FlushCause.ZONE if was_answered else FlushCause.FIRST_VERSION)
        return
    most = max(cache.max_backlog for cache in listed)
    exists = partial(_exists, txn, change.origin)
    plans = [(one, needs(one, exists, most, time.time())) for one in (change, *change.detours)]
    exact = with_denials = merged(flush for _, flushes in plans for flush in flushes)
    if any(cache.protocol != "expire" for cache in listed):
        with_denials = merged(flush for one, flushes in plans for flush in itemized(one, flushes))
    for cache in listed:
        if not ((summary := Outbox(txn, cache.name, change.origin).summary()) and summary.follows(change.old_soa)):
            _add_missed(txn, cache, change.old_soa, change.longest_ttl, now)
        flushes = capped(exact if cache.protocol == "expire" else with_denials, change.origin, cache.max_backlog)
        _add(txn, cache, flushes, change.new_soa, len(zone.wait_for), now)


def queue_zone(
    txn: Txn,
    caches: Mapping[str, CacheSettings],
    zone: Zone,
    origin: bytes,
    now: float,
    cause: FlushCause = FlushCause.ZONE,
) -> None:
    """Flush all of the version that `txn` shows, or has kept after a removal. A removal ignores `wait_for`."""
    served = txn.header(origin)
    kept = None if served else removed_zone(txn, origin)
    if header := served or (kept and kept.header):
        flush = _all_of(origin, header.longest_ttl, cause)
        for cache in _listed(caches, zone):
            _add(txn, cache, [flush], header.soa_record, len(zone.wait_for) if served else 0, now)


def queue_removed(txn: Txn, cache: CacheSettings, origin: bytes, now: float) -> None:
    """For a zone that went while we were down. If its TTLs are no longer known, a day stands in for them."""
    outbox, kept = Outbox(txn, cache.name, origin), removed_zone(txn, origin)
    if (summary := outbox.summary()) and not any(entry.flush.cause == FlushCause.ZONE for entry in outbox.entries()):
        flush = _all_of(origin, kept.header.longest_ttl if kept else 86400, FlushCause.ZONE)
        _add(txn, cache, [flush], summary.soa, 0, now)


def queue_missed(txn: Txn, cache: CacheSettings, origin: bytes, now: float) -> bool:
    """Give a cache its outbox, and a flush if the zone changed while it was not listed. Returns whether it got one."""
    outbox, header = Outbox(txn, cache.name, origin), txn.header(origin)
    if header is None or ((summary := outbox.summary()) and summary.follows(header.soa_record)):
        return False
    if summary is None and header.provenance.time < time.time() - FOREIGN_TTL:
        outbox.create(header.soa_record)
        return False
    _add_missed(txn, cache, header.soa_record, header.longest_ttl, now)
    return True


def _add_missed(txn: Txn, cache: CacheSettings, soa: Record, longest_ttl: int, now: float) -> None:
    """Without this, the next confirmation would vouch for changes that the cache never heard of."""
    _add(txn, cache, [_all_of(soa.owner.lower(), longest_ttl, FlushCause.FIRST_VERSION)], soa, 0, now)


def _listed(caches: Mapping[str, CacheSettings], zone: Zone) -> list[CacheSettings]:
    return [caches[name] for name in zone.own_caches if name in caches]


def _all_of(origin: bytes, longest_ttl: int, cause: FlushCause) -> Flush:
    """Whatever version comes next need not have a higher serial than the cache has seen."""
    return whole_zone(origin, max(longest_ttl, DENIAL_TTL))._replace(rewinds=True, cause=cause)


def _add(txn: Txn, cache: CacheSettings, flushes: list[Flush], soa: Record, laggards: int, now: float) -> None:
    serial = Soa.from_rdata(soa.rdata).serial
    entries = [OutboxEntry(flush, serial, now, now, laggards) for flush in flushes]
    Outbox(txn, cache.name, soa.owner.lower()).add(entries, soa, cache.max_backlog)


def _exists(txn: Txn, origin: bytes, name: bytes) -> bool:
    header = txn.header(origin)
    return header is None or any(txn.nodes.items(KeyMaker(header.generation, origin).key(NAMES, name)))
