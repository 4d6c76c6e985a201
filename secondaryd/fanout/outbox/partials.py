"""The zones that a cache has flushed only in part. Old answers outlast a restart and a removal, so these notes do too.

table "partial"  key    as for an outbox: length of the cache's name (1), that name in UTF-8, the zone's origin
                 value  when the old answers have run out, on the store's clock (8), the reason in UTF-8
"""

import struct
import sys
from collections.abc import Iterable
from typing import NamedTuple

from secondaryd.fanout.drivers.base import Receipt
from secondaryd.fanout.outbox.stored import outbox_key, split_key
from secondaryd.fanout.plan.flush import FlushCause
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import PARTIAL_FLUSHES
from secondaryd.wire.expire import Scope

_TIME = struct.Struct("!d")
_SWEEP_EVERY = 600.0


class _Note(NamedTuple):
    until: float
    reason: str


class PartialFlushes:
    """At most one note for each cache and zone, until the old TTL has run out."""

    def __init__(self, txn: Txn) -> None:
        self._notes: dict[str, dict[bytes, _Note]] = {}
        self._unsaved: set[tuple[str, bytes]] = set()
        self._sweep_at = 0.0
        for key, value in PARTIAL_FLUSHES.raw(txn).items():
            (cache, origin), reason = split_key(key), sys.intern(value[_TIME.size :].decode())
            self._notes.setdefault(cache, {})[origin] = _Note(_TIME.unpack_from(value)[0], reason)

    def note(self, cache: str, origin: bytes, receipt: Receipt, now: float) -> None:
        """A full flush of the whole zone makes up for earlier ones. A mere precaution is not checked as closely."""
        notes = self._notes.setdefault(cache, {})
        if receipt.partial:
            until = now + max(flush.ttl for flush in receipt.partial)
            notes[origin] = _Note(max(until, notes[origin].until) if origin in notes else until, receipt.reason)
            self._unsaved.add((cache, origin))
        elif origin in notes and any(
            (flush.name, flush.scope) == (origin, Scope.SUBTREE) and flush.cause != FlushCause.FIRST_VERSION
            for flush in receipt.done
        ):
            del notes[origin]
            self._unsaved.add((cache, origin))

    def take_unsaved(self, now: float) -> set[tuple[str, bytes]]:
        """The caches and zones whose notes have changed or run out since the last call, for `save`."""
        if now >= self._sweep_at:
            self._sweep_at = now + _SWEEP_EVERY
            for cache, notes in self._notes.items():
                for origin in [origin for origin, note in notes.items() if note.until <= now]:
                    del notes[origin]
                    self._unsaved.add((cache, origin))
        unsaved, self._unsaved = self._unsaved, set()
        return unsaved

    def save(self, txn: Txn, unsaved: Iterable[tuple[str, bytes]]) -> None:
        """In the commit that stores the confirmations. If that fails, the flushes are sent and noted again.

        It changes nothing but `txn`, because the store may run a job more than once.
        """
        for cache, origin in unsaved:
            if note := self._notes[cache].get(origin):
                PARTIAL_FLUSHES.raw(txn).put(outbox_key(cache, origin), _TIME.pack(note.until) + note.reason.encode())
            else:
                PARTIAL_FLUSHES.raw(txn).delete(outbox_key(cache, origin))

    def reason(self, cache: str, now: float, origins: Iterable[bytes] | None = None) -> str | None:
        """Why the cache may still have old answers, in those zones or else in any."""
        if not (notes := self._notes.get(cache)):
            return None
        found = notes.values() if origins is None else filter(None, map(notes.get, origins))
        return next((note.reason for note in found if now < note.until), None)
