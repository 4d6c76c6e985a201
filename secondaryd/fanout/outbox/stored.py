"""The flushes that each cache has yet to confirm. They are in the store, so that they commit together with the zone.

The stored form is part of the store's format. Numbers are big-endian, names are in wire format and lower case, and
times are 8-byte floats on the store's clock. There is one outbox for each cache and zone.

    table "boxes"    key    length of the cache's name (1), that name in UTF-8, the zone's origin
                     value  entries (4), of which unconfirmed (4), when the oldest of those was queued (8),
                            confirmed serial or -1 (8), the current SOA's TTL (4), its RDATA
    table "outbox"   key    the key above, the name's labels before the origin, type (2), scope (1)
                     value  serial (4), TTL (4), queued (8), stale_at (8), laggards (1),
                            flags (1): 1 denied, 2 incidental, 4 confirmed, 8 rewinds, 16 itemized,
                            32 times the cause (0 an edit, 1 the whole zone, 2 a first version), 128 awaits peers;
                            then the first serial (4), if it has one

Scopes are 0 for an RRset, 1 for a name and 2 for a subtree. Equal keys are what coalesces flushes.
"""

import struct
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

from secondaryd.fanout.outbox.entry import Move, OutboxEntry
from secondaryd.fanout.plan.flush import Flush, FlushCause, whole_zone
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import OUTBOX_ENTRIES, OUTBOX_SUMMARIES
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Scope
from secondaryd.wire.record import Record, Soa

KEPT_FACTOR = 4  # With the confirmed entries that wait to be sent again, an outbox holds this many times its limit.
_SUMMARY = struct.Struct("!IIdqI")
_ENTRY = struct.Struct("!IIddBB")
_KIND = struct.Struct("!HB")
_SCOPES = (Scope.RRSET, Scope.NAME, Scope.SUBTREE)


class Summary(NamedTuple):
    soa: Record
    size: int = 0
    pending: int = 0
    oldest: float = 0.0
    confirmed_serial: int | None = None

    def follows(self, soa: Record) -> bool:
        """Whether that is the last version that the outbox was told of."""
        return Soa.from_rdata(self.soa.rdata).serial == Soa.from_rdata(soa.rdata).serial


def outbox_key(cache: str, origin: bytes) -> bytes:
    name = cache.encode()
    return bytes([len(name)]) + name + origin


def split_key(key: bytes) -> tuple[str, bytes]:
    return key[1 : 1 + key[0]].decode(), key[1 + key[0] :]


def stored_outboxes(txn: Txn) -> Iterator[tuple[str, bytes]]:
    """The cache and zone of every outbox."""
    return (split_key(key) for key, _ in OUTBOX_SUMMARIES.raw(txn).items())


class Outbox:
    """One cache's entries for one zone, for the life of one transaction."""

    def __init__(self, txn: Txn, cache: str, origin: bytes) -> None:
        self._origin, self._key = origin, outbox_key(cache, origin)
        self._summaries, self._entries = OUTBOX_SUMMARIES.raw(txn), OUTBOX_ENTRIES.raw(txn)

    def summary(self) -> Summary | None:
        if (value := self._summaries.get(self._key)) is None:
            return None
        size, pending, oldest, serial, ttl = _SUMMARY.unpack_from(value)
        soa = Record(self._origin, SOA, ttl, value[_SUMMARY.size :])
        return Summary(soa, size, pending, oldest, None if serial < 0 else serial)

    def entries(self) -> list[OutboxEntry]:
        return [self._decode(key, value) for key, value in self._entries.items(self._key)]

    def add(self, entries: list[OutboxEntry], soa: Record, limit: int) -> None:
        """Past `limit` unconfirmed entries, they all become one for the whole zone.

        Too many confirmed ones become one as well, but that stays confirmed, so a cache that keeps up is spared.
        """
        summary = self.summary() or Summary(soa)
        size, pending = summary.size, summary.pending
        for entry in entries:
            key = self._key_of(entry.flush)
            if (value := self._entries.get(key)) is None:
                size, pending = size + 1, pending + 1
            else:
                earlier = self._decode(key, value)
                entry, pending = entry.replacing(earlier), pending + earlier.confirmed
            self._entries.put(key, _encode(entry))
        oldest = summary.oldest if summary.pending else entries[0].queued
        if pending > limit:
            self._collapse(entries[0])
            size = pending = 1
        elif size > KEPT_FACTOR * limit:
            size = self._fold_confirmed()
        self._put_summary(Summary(soa, size, pending, oldest, summary.confirmed_serial))

    def settle(self, moves: Iterable[Move], *, confirmed: bool) -> None:
        """Replace or remove entries as they were read, sparing any that a later change has touched since."""
        if (summary := self.summary()) is None:
            return
        for old, new in moves:
            key = self._key_of(old.flush)
            if (value := self._entries.get(key)) != _encode(old):
                if value and not old.confirmed and (new is None or new.confirmed):
                    self._entries.put(key, _encode(self._decode(key, value).pending_after(old)))
            elif new:
                self._entries.put(key, _encode(new))
            else:
                self._entries.delete(key)
        left = self.entries()
        pending = [entry.queued for entry in left if not entry.confirmed]
        serial = Soa.from_rdata(summary.soa.rdata).serial if confirmed and not pending else summary.confirmed_serial
        self._put_summary(Summary(summary.soa, len(left), len(pending), min(pending, default=0.0), serial))

    def create(self, soa: Record) -> None:
        """Even an empty outbox records that the cache holds the zone, in case the zone is removed while we are down."""
        if self.summary() is None:
            self._put_summary(Summary(soa))

    def discard(self) -> None:
        self._entries.clear(self._key)
        self._summaries.delete(self._key)

    def _collapse(self, latest: OutboxEntry) -> None:
        whole = reduce(OutboxEntry.replacing, self.entries(), latest._replace(flush=whole_zone(self._origin, 0)))
        self._entries.clear(self._key)
        self._entries.put(self._key_of(whole.flush), _encode(whole))

    def _fold_confirmed(self) -> int:
        """Returns how many entries are left."""
        stored = self.entries()
        confirmed = [entry for entry in stored if entry.confirmed]
        latest = max(confirmed, key=lambda entry: (entry.stale_at, entry.queued))
        whole = latest._replace(
            flush=reduce(Flush.merged_with, (entry.flush for entry in confirmed), whole_zone(self._origin, 0)),
            laggards=max(entry.laggards for entry in confirmed),
            awaits_peers=any(entry.awaits_peers for entry in confirmed),
        )
        for entry in confirmed:
            self._entries.delete(self._key_of(entry.flush))
        if self._entries.get(key := self._key_of(whole.flush)):
            return len(stored) - len(confirmed)  # One that is pending does its work.
        self._entries.put(key, _encode(whole))
        return len(stored) - len(confirmed) + 1

    def _put_summary(self, summary: Summary) -> None:
        serial = -1 if summary.confirmed_serial is None else summary.confirmed_serial
        numbers = _SUMMARY.pack(summary.size, summary.pending, summary.oldest, serial, summary.soa.ttl)
        self._summaries.put(self._key, numbers + summary.soa.rdata)

    def _key_of(self, flush: Flush) -> bytes:
        return self._key + flush.name[: -len(self._origin)] + _KIND.pack(flush.rtype, _SCOPES.index(flush.scope))

    def _decode(self, key: bytes, value: bytes) -> OutboxEntry:
        rtype, scope = _KIND.unpack(key[-_KIND.size :])
        serial, ttl, queued, stale_at, laggards, flags = _ENTRY.unpack_from(value)
        name = key[len(self._key) : -_KIND.size] + self._origin
        denied, incidental, rewinds, itemized = (bool(flags & bit) for bit in (1, 2, 8, 16))
        cause = FlushCause(flags >> 5 & 3)
        flush = Flush(name, rtype, _SCOPES[scope], ttl, denied, incidental, rewinds, itemized, cause)
        first_serial = int.from_bytes(value[_ENTRY.size :]) if len(value) > _ENTRY.size else None
        return OutboxEntry(flush, serial, queued, stale_at, laggards, bool(flags & 4), first_serial, bool(flags & 128))


def _encode(entry: OutboxEntry) -> bytes:
    flags = entry.flush.denied | entry.flush.incidental << 1 | entry.confirmed << 2 | entry.flush.rewinds << 3
    flags |= entry.flush.itemized << 4 | entry.flush.cause << 5 | entry.awaits_peers << 7
    ttl, laggards = min(entry.flush.ttl, 0xFFFFFFFF), min(entry.laggards, 0xFF)
    first_serial = b"" if entry.first_serial is None else entry.first_serial.to_bytes(4)
    return _ENTRY.pack(entry.serial, ttl, entry.queued, entry.stale_at, laggards, flags) + first_serial
