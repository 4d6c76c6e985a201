"""A flush in the outbox: when it is due, when it is finished, and when it no longer matters. No I/O."""

import math
from typing import NamedTuple

from secondaryd.fanout.plan.flush import Flush, FlushCause

GRACE = 5.0  # Added to every TTL, for a fetch that was under way when the zone changed.


class OutboxEntry(NamedTuple):
    """Times are on the store's clock.

    `queued`: since when it has been pending.
    `stale_at`: the last moment at which the cache could have fetched old data.
    `laggards`: how many other authoritative servers were last known to lack `serial`.
    `confirmed`: the cache has obeyed it, and it is kept to be sent again.
    """

    flush: Flush
    serial: int
    queued: float
    stale_at: float
    laggards: int = 0
    confirmed: bool = False

    def replacing(self, earlier: "OutboxEntry") -> "OutboxEntry":
        """This entry, merged with an earlier one that it replaces."""
        left = math.ceil(earlier.stale_at + earlier.flush.ttl - self.stale_at)
        flush = self.flush.merged_with(earlier.flush._replace(ttl=left))
        return self._replace(flush=flush, queued=self.queued if earlier.confirmed else min(self.queued, earlier.queued))

    def pending_after(self, earlier: "OutboxEntry") -> "OutboxEntry":
        """The earlier entry that this one replaced has been confirmed, so only what came later is still pending."""
        return self._replace(queued=max(self.queued, min(self.stale_at, math.nextafter(earlier.stale_at, math.inf))))

    def with_laggards(self, laggards: int, now: float) -> "OutboxEntry":
        """Until a server caught up it gave out old data, so the flush is pending again."""
        if laggards >= self.laggards:
            return self
        return OutboxEntry(self.flush, self.serial, now if self.confirmed else self.queued, now, laggards)

    def expires_at(self, soa_expire: int) -> float:
        """When the old data has left the cache by itself. A laggard can hand it out for the SOA expire time."""
        return self.stale_at + self.flush.ttl + GRACE + (soa_expire if self.laggards else 0)

    def due(self, wait_until: float, repeat_after: float) -> float:
        """When to send it. `wait_until` is when we stop waiting for the servers that lag."""
        if self.confirmed:
            return math.inf if self.laggards else self.stale_at + repeat_after
        return wait_until if self.laggards else -math.inf

    def after_confirmation(self, now: float, repeat: bool) -> "OutboxEntry | None":
        """What stays in the outbox. `repeat` says that old data can still get into the cache after this flush."""
        matters = not self.flush.incidental and self.flush.cause != FlushCause.FIRST_VERSION
        if self.laggards or (repeat and matters and not self.confirmed):
            return self._replace(stale_at=now, confirmed=True)
        return None


Move = tuple[OutboxEntry, OutboxEntry | None]  # An entry as it is stored, and what is to replace it.
