"""The state of sending one zone's flushes to one cache."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import trio

from secondaryd.fanout.drivers.base import CacheFault, FlushBatch, FlushFailure, Receipt
from secondaryd.fanout.outbox.entry import Move, OutboxEntry
from secondaryd.fanout.plan.flush import FlushCause
from secondaryd.fanout.send.watch import Watch
from secondaryd.runtime.backoff import backed_off

PROBE_PAUSE = 2.0
ERROR_PAUSE = 5.0  # After an error of our own, such as a full disk.
# The first pause after a cache's fault, and the longest.
BACK_OFF = {
    CacheFault.STOPPED: (0.1, 5.0),
    CacheFault.UNREACHABLE: (0.1, 5.0),
    CacheFault.SILENT: (0.1, 5.0),
    CacheFault.REFUSED: (0.25, 60.0),
    CacheFault.UNSUPPORTED: (10.0, 300.0),
}


def back_off(fault: CacheFault, retries: int) -> float:
    return backed_off(retries + 1, *BACK_OFF[fault])


class ZoneFanout(NamedTuple):
    """What a zone's settings ask of fan-out. A zone that has been removed has no caches, but may have a backlog."""

    caches: tuple[str, ...]
    watch: Watch
    wait_limit: float = 0.0
    signing_key: Path | None = None


class DueEntries(NamedTuple):
    """One zone's entries that are due. `entries` has each as it is stored and as it is now."""

    origin: bytes
    batch: FlushBatch
    entries: dict[OutboxEntry, OutboxEntry]
    repeat: bool
    expires_at: float

    def has_edits(self) -> bool:
        return any(flush.cause == FlushCause.EDIT for flush in self.batch.flushes)

    def moves(self, receipt: Receipt, now: float) -> list[Move]:
        done = set(receipt.done)
        unshared = set(receipt.unshared)
        return [
            (stored, entry.after_confirmation(now, self.repeat, entry.flush in unshared))
            if entry.flush in done
            else (stored, entry)
            for stored, entry in self.entries.items()
        ]


@dataclass(slots=True)
class Delivery:
    """The counts run from the daemon's start. `stale_sources` can give the cache old data again after its flush.

    `is_first_version` says that the outbox holds just one flush, that of the zone's first version. While it
    `awaits_peers`, the cache is tried at `probe_at` for whether it reaches them.
    """

    zone: ZoneFanout
    confirmed: int = 0
    failures: int = 0
    failure: FlushFailure | None = None
    failed_at: float = 0.0
    stale_sources: tuple[str, ...] = ()
    awaits_peers: bool = False
    peers_reached_at: float = -math.inf
    probe_at: float = 0.0
    retries: int = 0
    has_entries: bool = False
    is_first_version: bool = False
    running: bool = False
    unsupported: bool = False
    pause: trio.CancelScope = field(default_factory=trio.CancelScope)
