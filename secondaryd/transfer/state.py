"""What the main process holds in memory for each zone."""

from dataclasses import dataclass, field
from typing import Literal

from secondaryd.config.schema import Remote, Zone
from secondaryd.store.header import Header

MAX_DOWNSTREAMS = 64


@dataclass(slots=True)
class Contact:
    """Our dealings with one primary about one zone."""

    serial: int | None = None
    succeeded_at: float | None = None
    error: str | None = None
    logged: str | None = None
    failed_at: float | None = None
    transfers: int = 0
    failures: int = 0


@dataclass(slots=True)
class Downstream:
    notified_serial: int | None = None
    transferred_serial: int | None = None
    error: str | None = None


@dataclass(slots=True)
class Progress:
    kind: Literal["AXFR", "IXFR", "file"]
    source: str
    started_at: float
    phase: Literal["receiving", "verifying", "comparing"] = "receiving"
    records: int = 0
    size: int = 0


@dataclass(slots=True, eq=False)
class ZoneState:
    """`header` mirrors the store. A `retired` zone has been dropped."""

    origin: bytes
    config: Zone
    header: Header | None
    catalog: bytes | None = None
    retired: bool = False
    file_was_new: bool = False
    error: str | None = None
    catalog_error: str | None = None
    last_success: str | None = None
    announced: int | None = None
    progress: Progress | None = None
    contacts: dict[str, Contact] = field(default_factory=dict)
    downstreams: dict[str, Downstream] = field(default_factory=dict)

    def time_left(self, now: float) -> float:
        """Zero or less when it is not being served."""
        return self.header.deadline - now if self.header else 0.0

    def contact(self, primary: Remote) -> Contact:
        return self.contacts.setdefault(primary.name, Contact())

    def has_failed(self, primary: Remote) -> bool:
        """Whether our last dealing with it went wrong."""
        return primary.name in self.contacts and self.contacts[primary.name].logged is not None

    def downstream(self, address: str) -> Downstream:
        if address not in self.downstreams and len(self.downstreams) >= MAX_DOWNSTREAMS + len(self.config.notify):
            del self.downstreams[next(iter(self.downstreams))]
        return self.downstreams.setdefault(address, Downstream())
