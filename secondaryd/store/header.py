"""What the store knows of a zone, apart from its records."""

import struct
import sys
from typing import NamedTuple

from secondaryd.wire.constants import SOA
from secondaryd.wire.name import name_end
from secondaryd.wire.record import Record, Soa

FOREVER = float("inf")
# The fixed fields are followed by the source in UTF-8, the SOA record's owner, and its RDATA.
_FIXED = struct.Struct("!QddQQIIQdQQ??H")
# Workers open a zone for many a query, so they read only its generation (as an `id_prefix`), deadline and version.
GENERATION_AT, DEADLINE_AT, VERSION_AT = 2, 8, 48
_NO_DEADLINE = struct.pack("!d", FOREVER)


class Provenance(NamedTuple):
    """How a version came: when by the wall clock, from where, and how many records it added and removed.

    `time` is 0 for a version from format 1, which stored none of this.
    """

    time: float = 0.0
    source: str = ""
    added: int = 0
    removed: int = 0


class Header(NamedTuple):
    """The served version. Times are on the store's clock; a primary zone's deadline is FOREVER.

    `version` identifies it, and is never used again. A renewal changes only `deadline` and `confirmed_at`.
    With `serial_reused`, its serial may once have stood for other content. With `needs_transfer`, no primary is
    known to have this content, so an equal serial proves nothing and only a whole transfer renews the zone.

    A zone that is configured but has no version yet is stored as an empty value instead.
    """

    generation: int
    deadline: float
    confirmed_at: float
    records: int
    size: int
    longest_ttl: int
    soa_record: Record
    version: int = 0
    provenance: Provenance = Provenance()
    serial_reused: bool = False
    needs_transfer: bool = False

    @property
    def soa(self) -> Soa:
        return Soa.from_valid_rdata(self.soa_record.rdata)

    @property
    def serial(self) -> int:
        return int.from_bytes(self.soa_record.rdata[-20:-16])

    def to_bytes(self) -> bytes:
        soa, (time, source, added, removed) = self.soa_record, self.provenance
        text = source.encode(errors="replace")
        fixed = _FIXED.pack(*self[:6], soa.ttl, self.version, time, added, removed, *self[-2:], len(text))
        return b"".join((fixed, text, soa.owner, soa.rdata))

    @staticmethod
    def from_bytes(data: bytes) -> "Header":
        fields = _FIXED.unpack_from(data)
        ttl, version, time, added, removed, reused, needs_transfer, length = fields[6:]
        start = _FIXED.size + length
        end = name_end(data, start, len(data))
        provenance = Provenance(time, sys.intern(data[_FIXED.size : start].decode()), added, removed)
        soa = Record(data[start:end], SOA, ttl, data[end:])
        return Header._make((*fields[:6], soa, version, provenance, reused, needs_transfer))


def is_primary(stored: bytes) -> bool:
    """Whether a stored header has no deadline. This is quicker than reading all of it."""
    return stored.startswith(_NO_DEADLINE, DEADLINE_AT)


def seconds_left(deadline: float, soa_expire: int, now: float) -> int:
    """The value of the EDNS EXPIRE option (RFC 7314 §3). Rounded down, so that a loop gains no time.

    Only a primary reports the whole SOA expire. If a secondary under `min_expire` did, a loop of them would never die.
    """
    return int(max(0.0, min(deadline - now, soa_expire if deadline == FOREVER else soa_expire - 1)))
