"""What the store knows of a zone, apart from its records."""

import struct
from typing import NamedTuple

from secondaryd.wire.constants import SOA
from secondaryd.wire.name import name_end
from secondaryd.wire.record import Record, Soa

FOREVER = float("inf")
_FIXED = struct.Struct("!QddQQII")


class Header(NamedTuple):
    """The served version. Times are on the store's clock; a primary zone's deadline is FOREVER.

    A zone that is configured but has no version yet is stored as an empty value instead.
    """

    generation: int
    deadline: float
    confirmed_at: float
    records: int
    size: int
    longest_ttl: int
    soa_record: Record

    @property
    def soa(self) -> Soa:
        return Soa.from_rdata(self.soa_record.rdata)

    @property
    def serial(self) -> int:
        return int.from_bytes(self.soa_record.rdata[-20:-16])

    @property
    def version(self) -> tuple[int, Record]:
        """Equal while only the deadline changes."""
        return self.generation, self.soa_record

    def to_bytes(self) -> bytes:
        return _FIXED.pack(*self[:-1], self.soa_record.ttl) + self.soa_record.owner + self.soa_record.rdata

    @staticmethod
    def from_bytes(data: bytes) -> "Header":
        generation, deadline, confirmed_at, records, size, longest_ttl, ttl = _FIXED.unpack_from(data)
        end = name_end(data, _FIXED.size, len(data))
        soa = Record(data[_FIXED.size : end], SOA, ttl, data[end:])
        return Header(generation, deadline, confirmed_at, records, size, longest_ttl, soa)


def seconds_left(deadline: float, soa_expire: int, now: float) -> int:
    """The value of the EDNS EXPIRE option (RFC 7314 §3). Rounded down, so that a loop gains no time."""
    return int(max(0.0, min(deadline - now, soa_expire)))
