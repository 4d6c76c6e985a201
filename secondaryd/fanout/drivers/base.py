"""What every driver is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from secondaryd.fanout.flush import Flush
from secondaryd.wire.record import Record


class FlushBatch(NamedTuple):
    """Flushes within one zone. `soa` is its current SOA, if we have the zone."""

    origin: bytes
    flushes: list[Flush]
    soa: Record | None = None
    signing_key: Path | None = None


class Fault(Enum):
    UNREACHABLE = auto()  # It could not be reached, so flushes for other zones would fail too.
    SILENT = auto()  # The same, or else it discards EXPIRE messages because it does not support them.
    UNSUPPORTED = auto()
    REFUSED = auto()


class FlushFailure(Exception):
    """Why a cache has not confirmed."""

    def __init__(self, fault: Fault, text: str) -> None:
        super().__init__(text)
        self.fault = fault


class Receipt(NamedTuple):
    """`partial` are the wide flushes among `done` that the cache applied only to their one RRset."""

    done: Collection[Flush] = ()
    failure: FlushFailure | None = None
    partial: Collection[Flush] = ()


class Driver(ABC):
    """Several batches may be under way at once."""

    needs_repeat = False  # Whether a fetch that was under way can put flushed data back.

    @abstractmethod
    def describe(self, batch: FlushBatch) -> list[str]:
        """The messages that `send` would begin with."""

    @abstractmethod
    async def send(self, batch: FlushBatch) -> Receipt:
        """Returns within a bounded time. A cache's faults are in the receipt, and are never raised."""
