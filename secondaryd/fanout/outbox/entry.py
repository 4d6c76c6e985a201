"""A flush in the outbox: when it is due, when it is finished, and when it no longer matters. No I/O."""

import math
from typing import NamedTuple

from secondaryd.fanout.plan.flush import Flush, FlushCause
from secondaryd.wire.serial import is_newer

GRACE = 5.0  # Added to every TTL, for a fetch that was under way when the zone changed.


class OutboxEntry(NamedTuple):
    """Times are on the store's clock.

    `queued`: since when it has been pending.
    `stale_at`: the last moment at which the cache could have fetched old data.
    `laggards`: how many other authoritative servers were last known to lack `serial`.
    `confirmed`: the cache has obeyed it, and it is kept to be sent again.
    `first_serial`: that of the oldest change that it stands for, if that is not `serial`.
    `awaits_peers`: the cache has obeyed it, but could not pass it on to a peer with which it shares answers.
    """

    flush: Flush
    serial: int
    queued: float
    stale_at: float
    laggards: int = 0
    confirmed: bool = False
    first_serial: int | None = None
    awaits_peers: bool = False

    @property
    def oldest_serial(self) -> int:
        """Once the other servers have that, a flush does some good, however often the name has changed since."""
        return self.serial if self.first_serial is None else self.first_serial

    def replacing(self, earlier: "OutboxEntry") -> "OutboxEntry":
        """This entry, merged with an earlier one that it replaces."""
        left = math.ceil(earlier.stale_at + earlier.flush.ttl - self.stale_at)
        flush = self.flush.merged_with(earlier.flush._replace(ttl=left))
        queued = self.queued if earlier.confirmed else min(self.queued, earlier.queued)
        is_waiting = earlier.laggards and is_newer(self.serial, earlier.oldest_serial) and not flush.rewinds
        return self._replace(flush=flush, queued=queued, first_serial=earlier.oldest_serial if is_waiting else None)

    def pending_after(self, earlier: "OutboxEntry") -> "OutboxEntry":
        """The earlier entry that this one replaced has been confirmed, so only what came later is still pending."""
        queued = max(self.queued, min(self.stale_at, math.nextafter(earlier.stale_at, math.inf)))
        return self._replace(queued=queued, first_serial=None if self.first_serial is None else earlier.serial)

    def with_laggards(self, laggards: int, now: float) -> "OutboxEntry":
        """Until a server caught up it gave out old data, so the flush is pending again."""
        if laggards >= self.laggards:
            return self
        queued = now if self.confirmed else self.queued
        return OutboxEntry(self.flush, self.serial, queued, now, laggards, first_serial=self.first_serial)

    def with_peers_reached(self, when: float, now: float) -> "OutboxEntry":
        """The cache may have lost what it owed them, so the flush is pending again."""
        if not self.awaits_peers or when < self.stale_at:
            return self
        return OutboxEntry(self.flush, self.serial, now, now, self.laggards)

    def expires_at(self, soa_expire: int) -> float:
        """When to stop sending it again. A laggard can hand out old data for the SOA expire time.

        Until it has been confirmed once it never runs out, since a cache may keep records for longer than their TTL.
        """
        if not self.confirmed:
            return math.inf
        return self.stale_at + self.flush.ttl + GRACE + (soa_expire if self.laggards else 0)

    def due(self, wait_until: float, repeat_after: float) -> float:
        """When to send it. `wait_until` is when we stop waiting for the servers that lag."""
        if self.confirmed:
            return math.inf if self.laggards or self.awaits_peers else self.stale_at + repeat_after
        return wait_until if self.laggards else -math.inf

    def after_confirmation(self, now: float, repeat: bool, awaits_peers: bool = False) -> "OutboxEntry | None":
        """What stays in the outbox. `repeat` says that old data can still get into the cache after this flush."""
        matters = not self.flush.incidental and self.flush.cause != FlushCause.FIRST_VERSION
        awaits_peers = awaits_peers and matters
        if self.laggards or awaits_peers or (repeat and matters and not self.confirmed):
            return self._replace(stale_at=now, confirmed=True, first_serial=None, awaits_peers=awaits_peers)
        return None


Move = tuple[OutboxEntry, OutboxEntry | None]  # An entry as it is stored, and what is to replace it.
