"""What `secondaryd cache` asks of the resolver, and what it is told. Names and RDATA are in wire format."""

from typing import Literal

from msgspec import Struct

from secondaryd.wire.name import is_name
from secondaryd.wire.record import Record

MAX_CURSOR = 1024
EntryKind = Literal["answer", "nodata", "nxdomain", "referral", "proof", "wildcard", "failure"]


class CacheQuery(Struct):
    """`cursor` is from the page before."""

    name: bytes
    subtree: bool = False
    cursor: bytes = b""

    def __post_init__(self) -> None:
        if not is_name(self.name) or len(self.cursor) > MAX_CURSOR:
            raise ValueError("not a domain name and a cursor")


class CachedItem(Struct, kw_only=True):
    """`ttl` is negative once it has run out. `omitted` counts the records that there was no room for."""

    name: bytes
    rtype: int
    kind: EntryKind
    ttl: int
    source: str
    security: str
    records: list[Record] = []
    omitted: int = 0
    reason: str | None = None
    provisional: bool = False


class MarkerReport(Struct, kw_only=True):
    """An EXPIRE message that still keeps old data out. `rtype` is 0 unless its scope is one RRset."""

    name: bytes
    rtype: int
    scope: Literal["rrset", "name", "subtree"]
    seconds_left: int
    serial: int | None


class CachePage(Struct):
    """There is more if it has a `cursor`."""

    items: list[CachedItem]
    markers: list[MarkerReport] = []
    markers_omitted: int = 0
    cursor: bytes | None = None
