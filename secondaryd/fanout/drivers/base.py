"""What every driver is given, and what it gives back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import trio

from secondaryd.errors import SecondarydError
from secondaryd.fanout.plan.flush import Flush
from secondaryd.net.exchange import ExchangeError, NotListening
from secondaryd.wire.record import Record

UNREACHED_PEER = "it has not reached a peer with which it shares answers"


class FlushBatch(NamedTuple):
    """Flushes within one zone, or without `origin`, of several whole zones. `soa` is the zone's, if we have it."""

    origin: bytes | None
    flushes: list[Flush]
    soa: Record | None = None
    signing_key: Path | None = None


class KnownZones:
    """What a driver can learn of the zones that list its cache. Outside the daemon, that is nothing."""

    def holder(self, name: bytes) -> bytes | None:
        """The closest zone at or above the name."""
        return None

    def aliases(self, batch: FlushBatch, *, additional: bool = False) -> list[Flush]:
        """Flushes of the other names whose answers hold the batch's data, in the additional section too if asked."""
        return []

    async def unindexed(self, origin: bytes | None) -> bytes | None:
        """A zone other than this one whose aliases are not known."""
        return None


class CacheFault(Enum):
    STOPPED = auto()  # It is not running, and it will start with an empty cache.
    UNREACHABLE = auto()  # It could not be reached, so flushes for other zones would fail too.
    SILENT = auto()  # The same, or else it discards EXPIRE messages because it does not support them.
    UNSUPPORTED = auto()
    REFUSED = auto()


SHOWN_AS_UNSUPPORTED = CacheFault.UNSUPPORTED, CacheFault.SILENT


class FlushFailure(SecondarydError):
    """Why a cache has not confirmed."""

    def __init__(self, fault: CacheFault, text: str, kind: str | None = None) -> None:
        super().__init__(text, kind)
        self.fault = fault

    @property
    def kind(self) -> str:
        """What a cache says as it refuses a flush often has a name or a serial in it."""
        return self._kind or ("it refuses the flush" if self.fault is CacheFault.REFUSED else str(self))

    @staticmethod
    def of_exchange(error: ExchangeError, *, persistent: bool = False) -> "FlushFailure":
        """`persistent` says that the cache's content outlasts its process."""
        stopped = isinstance(error, NotListening) and not persistent
        return FlushFailure(CacheFault.STOPPED if stopped else CacheFault.UNREACHABLE, str(error), error.kind)


class Receipt(NamedTuple):
    """`partial` are the flushes among `done` after which old answers may remain, and `reason` says why.

    `unshared` are those among `done` that the cache could not pass on to all its peers.
    """

    done: Collection[Flush] = ()
    failure: FlushFailure | None = None
    partial: Collection[Flush] = ()
    reason: str = ""
    unshared: Collection[Flush] = ()


class RoundTrips:
    """Tells a cache's distance from its work. The quickest exchange so far is taken to be all distance."""

    def __init__(self) -> None:
        self._count = 0
        self._quickest = math.inf

    @contextmanager
    def timing(self) -> Iterator[None]:
        started = trio.current_time()
        yield
        self._count += 1
        self._quickest = min(self._quickest, trio.current_time() - started)

    def mark(self) -> int:
        return self._count

    def travel_since(self, mark: int) -> float:
        return (self._count - mark) * self._quickest if self._count > mark else 0.0


class Driver(ABC):
    """Several batches may be under way at once."""

    needs_repeat = False  # Whether a fetch that was under way can put flushed data back.
    merges_zones = True  # Whether one batch may name several zones.
    walks = False  # Whether the flush of a subtree can take longer the more the cache holds of other names.
    needs_zone = False  # Whether the cache takes flushes only for certain zones, so that `check` must name one.
    software: str | None = None  # What the cache last said that it is.
    has_confirmed = False  # Whether the cache is known to take our flushes. Only the driver for EXPIRE has doubts.

    @cached_property
    def round_trips(self) -> RoundTrips:
        """A driver for a cache that walks times each of its exchanges."""
        return RoundTrips()

    @abstractmethod
    def describe(self, batch: FlushBatch) -> list[str]:
        """The messages that `send` would begin with."""

    @abstractmethod
    async def send(self, batch: FlushBatch) -> Receipt:
        """Returns within a bounded time. A cache's faults are in the receipt, and are never raised."""

    async def check(self, batch: FlushBatch) -> FlushFailure | None:
        """Find out whether the cache would take a flush. The batch names only an RRset that nobody uses."""
        return (await self.send(batch)).failure
