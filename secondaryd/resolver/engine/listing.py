"""A look at the cache for the operator, a page at a time. It changes nothing, not even what counts as used."""

import math

from secondaryd.resolver.cache.cache import RecordCache
from secondaryd.resolver.cache.entry import NO_NAME, PARENT, PROOF, WILDCARD, Entry
from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.local.data import LocalData
from secondaryd.resolver.report import CachedItem, CachePage, CacheQuery, EntryKind, MarkerReport
from secondaryd.wire.expire import Scope
from secondaryd.wire.record import Record

# A page must fit one message between the processes, and must not keep clients waiting.
MAX_PAGE_BYTES = 40_000
MAX_ITEM_BYTES = 10_000
MAX_PAGE_ITEMS = 200
MAX_EXTRAS = 30  # Of markers, of failures and of local RRsets, which all come on the first page.
_ITEM_COST, _RECORD_COST = 200, 20


def list_cache(cache: RecordCache, local: LocalData, query: CacheQuery) -> CachePage:
    name, now = query.name.lower(), cache.now()
    page = CachePage([]) if query.cursor else _first_page(cache, local, name, query.subtree)
    size = sum(map(_size, page.items))
    for count, (position, entry) in enumerate(cache.listing(name, query.subtree, query.cursor, MAX_PAGE_ITEMS + 1)):
        if count == MAX_PAGE_ITEMS or size > MAX_PAGE_BYTES:
            page.cursor = position
            break
        if entry and cache.may_serve(entry):
            page.items.append(_item(entry, now))
            size += _size(page.items[-1])
    return page


def _first_page(cache: RecordCache, local: LocalData, name: bytes, subtree: bool) -> CachePage:
    now, markers = cache.now(), cache.markers.around(name, subtree)
    page = CachePage([], markers_omitted=max(len(markers) - MAX_EXTRAS, 0))
    for owner, rtype, scope, until, serial in markers[:MAX_EXTRAS]:
        page.markers.append(
            MarkerReport(
                name=owner,
                rtype=rtype,
                scope="rrset" if scope is Scope.RRSET else "name" if scope is Scope.NAME else "subtree",
                seconds_left=math.ceil(until - now),
                serial=serial,
            )
        )
    for owner, rtype, until, text in cache.failures.around(name, subtree)[:MAX_EXTRAS]:
        ttl = math.ceil(until - now)
        page.items.append(
            CachedItem(name=owner, rtype=rtype, kind="failure", ttl=ttl, source="", security="", reason=text[:300])
        )
    for rrset in local.rrsets(name, subtree)[:MAX_EXTRAS]:
        item = CachedItem(
            name=rrset.name, rtype=rrset.rtype, kind="answer", ttl=rrset.ttl, source="local data", security="unchecked"
        )
        page.items.append(_with_records(item, rrset, MAX_ITEM_BYTES // 10))
    return page


def _item(entry: Entry, now: float) -> CachedItem:
    item = CachedItem(
        name=entry.name,
        rtype=entry.rrset.rtype if entry.rrset else entry.rtype,
        kind=_kind(entry),
        ttl=math.ceil(entry.expires - now),
        source=str(entry.server) if entry.server else "cached proofs" if entry.proof else "a peer",
        security=entry.security.name.lower(),
        reason=entry.error[1][:300] if entry.error else None,
        provisional=entry.provisional,
    )
    return _with_records(item, entry.rrset, MAX_ITEM_BYTES) if entry.rrset else item


def _kind(entry: Entry) -> EntryKind:
    if entry.slot >= PARENT:
        return "wildcard" if entry.slot >= WILDCARD else "proof" if entry.slot >= PROOF else "referral"
    return "nxdomain" if entry.slot == NO_NAME else "answer" if entry.rrset else "nodata"


def _with_records(item: CachedItem, rrset: RRset, room: int) -> CachedItem:
    for rdata in rrset.rdatas:
        room -= len(rrset.name) + len(rdata) + _RECORD_COST
        if room >= 0:
            item.records.append(Record(rrset.name, rrset.rtype, rrset.ttl, rdata))
    item.omitted = len(rrset.rdatas) - len(item.records)
    return item


def _size(item: CachedItem) -> int:
    records = sum(len(record.owner) + len(record.rdata) + _RECORD_COST for record in item.records)
    return _ITEM_COST + len(item.name) + len(item.reason or "") + records
