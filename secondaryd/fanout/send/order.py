"""When a cache may be flushed, given the state of the caches that it fetches from. No I/O."""

import math
from collections.abc import Mapping

from secondaryd.fanout.outbox.entry import OutboxEntry
from secondaryd.fanout.plan.flush import FlushCause

ORDER_LIMIT = 30.0  # A cache may have others to fetch from, so a dead one behind it holds an edit up only this long.


class CachesBehind:
    """Their outboxes for one zone. What was queued after an entry's change never holds that entry up."""

    def __init__(self, outboxes: Mapping[str, list[OutboxEntry]]) -> None:
        self._unconfirmed_since = {
            cache: min((entry.queued for entry in entries if not entry.confirmed), default=math.inf)
            for cache, entries in outboxes.items()
        }
        queued = (entry.queued for entries in outboxes.values() for entry in entries)
        self._unfinished_since = min(queued, default=math.inf)

    def unconfirmed(self, entry: OutboxEntry) -> list[str]:
        """Those that still hold the data that the entry is about."""
        return [cache for cache, since in self._unconfirmed_since.items() if since <= entry.stale_at]

    def unfinished(self, entry: OutboxEntry) -> bool:
        """Whether one of them will be flushed, or flushed again, so that the entry must be sent once more."""
        return self._unfinished_since <= entry.stale_at

    def not_before(self, entry: OutboxEntry, due: float) -> float:
        """When to send an entry that would otherwise be sent at `due`."""
        if entry.confirmed:
            return math.inf if self.unfinished(entry) else due
        if not self.unconfirmed(entry):
            return due
        return max(due, entry.queued) + ORDER_LIMIT if entry.flush.cause == FlushCause.EDIT else math.inf
