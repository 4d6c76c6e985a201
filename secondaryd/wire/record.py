"""Resource records, with names and RDATA as uncompressed wire bytes."""

import struct
from typing import NamedTuple

from secondaryd.wire.constants import IN, RRSIG
from secondaryd.wire.name import name_end

_FIXED = struct.Struct("!HHIH")
_SOA_FIELDS = struct.Struct("!5I")


class Malformed(ValueError):
    """Bytes from a peer that are not what they claim to be."""


class Record(NamedTuple):
    """`owner` keeps its letter case."""

    owner: bytes
    rtype: int
    ttl: int
    rdata: bytes
    rclass: int = IN

    @property
    def covers(self) -> int:
        """The type that an RRSIG signs; 0 for any other record."""
        return int.from_bytes(self.rdata[:2]) if self.rtype == RRSIG else 0

    def to_wire(self) -> bytes:
        return self.owner + _FIXED.pack(self.rtype, self.rclass, self.ttl, len(self.rdata)) + self.rdata


class Soa(NamedTuple):
    """The numbers of an SOA record."""

    serial: int
    refresh: int
    retry: int
    expire: int
    minimum: int

    @staticmethod
    def from_rdata(rdata: bytes) -> "Soa":
        at = name_end(rdata, 0, len(rdata))
        if at > 0:
            at = name_end(rdata, at, len(rdata))
        if at < 0 or len(rdata) - at != _SOA_FIELDS.size:
            raise Malformed("malformed SOA record")
        return Soa.from_valid_rdata(rdata)

    @staticmethod
    def from_valid_rdata(rdata: bytes) -> "Soa":
        """For one that has been read before, so that its names need no second look."""
        return tuple.__new__(Soa, _SOA_FIELDS.unpack_from(rdata, -_SOA_FIELDS.size))


def denial_ttl(soa: Record) -> int:
    """The lesser of the SOA record's TTL and its MINIMUM field (RFC 2308 §3, RFC 9077)."""
    return min(soa.ttl, Soa.from_rdata(soa.rdata).minimum)
