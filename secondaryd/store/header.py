"""What the store knows of a zone, apart from its records."""

import struct
import sys
from typing import Any, NamedTuple
from zlib import crc32

from secondaryd.wire.constants import IN, SOA
from secondaryd.wire.name import name_end
from secondaryd.wire.record import Record, Soa

FOREVER = float("inf")
CONTENT_BITS = (1 << 56) - 1  # Of a digest. The others depend on how names are spelled.
# The fixed fields are followed by the source in UTF-8, the SOA record's owner, and its RDATA.
# Between them and the source is a CRC-32 of all the rest.
_FIXED = struct.Struct("!QddQQIIQdQQ??HQ")
_CHECKED_FROM = _FIXED.size + 4
# Workers open a zone for many a query, so they read only its generation (as an `id_prefix`), deadline and version.
GENERATION_AT, DEADLINE_AT, VERSION_AT = 2, 8, 48
RECORDS_AT = 24
_make = tuple.__new__  # A named tuple's own constructor is written in Python.
_NO_DEADLINE = struct.pack("!d", FOREVER)
_FIELDS = (
    "generation", "deadline", "confirmed_at", "records", "size", "longest_ttl", "soa_record", "version", "provenance",
    "serial_reused", "needs_transfer", "digest",
)  # fmt: skip


class Provenance(NamedTuple):
    """How a version came: when by the wall clock, from where, and how many records it added and removed.

    `time` is 0 for a version from format 1, which stored none of this.
    """

    time: float = 0.0
    source: str = ""
    added: int = 0
    removed: int = 0


_UNKNOWN = Provenance()


class Header:
    """The served version. Times are on the store's clock; a primary zone's deadline is FOREVER.

    `version` identifies it, and is never used again. A renewal changes only `deadline` and `confirmed_at`.
    With `serial_reused`, its serial may once have stood for other content. With `needs_transfer`, no primary is
    known to have this content, so an equal serial proves nothing and only a whole transfer renews the zone.

    A zone that is configured but has no version yet is stored as an empty value instead.

    It never changes. Main holds one for each zone, so it keeps its parts flat, where compiled code needs no object
    for a number.
    """

    def __init__(
        self,
        generation: int,
        deadline: float,
        confirmed_at: float,
        records: int,
        size: int,
        longest_ttl: int,
        soa_record: Record,
        version: int = 0,
        provenance: Provenance = _UNKNOWN,
        serial_reused: bool = False,
        needs_transfer: bool = False,
        digest: int = 0,
    ) -> None:
        self.generation, self.deadline, self.confirmed_at = generation, deadline, confirmed_at
        self.records, self.size, self.longest_ttl = records, size, longest_ttl
        self._soa, self._soa_ttl = soa_record.owner + soa_record.rdata, soa_record.ttl
        self.version = version
        self._time, source, self._added, self._removed = provenance
        self._source = sys.intern(source)
        self.serial_reused, self.needs_transfer = serial_reused, needs_transfer
        self.digest = digest

    @property
    def soa_record(self) -> Record:
        end = name_end(self._soa, 0, len(self._soa))
        return _make(Record, (self._soa[:end], SOA, self._soa_ttl, self._soa[end:], IN))

    @property
    def soa(self) -> Soa:
        return Soa.from_valid_rdata(self._soa)

    @property
    def serial(self) -> int:
        return _number_at(self._soa, len(self._soa) - 20)

    @property
    def soa_expire(self) -> int:
        return _number_at(self._soa, len(self._soa) - 8)

    @property
    def content_digest(self) -> int:
        """The same on every server that has this content."""
        return self.digest & CONTENT_BITS

    @property
    def provenance(self) -> Provenance:
        return _make(Provenance, (self._time, self._source, self._added, self._removed))

    def replace(self, **changes: Any) -> "Header":
        return Header(**{name: getattr(self, name) for name in _FIELDS} | changes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Header) and self.to_bytes() == other.to_bytes()

    def __hash__(self) -> int:
        return hash(self.version)

    def __repr__(self) -> str:
        return f"Header({', '.join([f'{name}={getattr(self, name)!r}' for name in _FIELDS])})"

    def to_bytes(self) -> bytes:
        text = self._source.encode(errors="replace")
        fixed = _FIXED.pack(
            self.generation, self.deadline, self.confirmed_at, self.records, self.size, self.longest_ttl, self._soa_ttl,
            self.version, self._time, self._added, self._removed, self.serial_reused, self.needs_transfer, len(text),
            self.digest,
        )  # fmt: skip
        rest = text + self._soa
        return b"".join((fixed, crc32(rest, crc32(fixed)).to_bytes(4), rest))

    @staticmethod
    def from_bytes(data: bytes) -> "Header | None":
        """None if it is empty, or damaged."""
        if len(data) < _CHECKED_FROM:
            return None
        if crc32(data[_CHECKED_FROM:], crc32(data[: _FIXED.size])).to_bytes(4) != data[_FIXED.size : _CHECKED_FROM]:
            return None
        *fields, digest = _FIXED.unpack_from(data)
        return header_of(fields, data[_CHECKED_FROM:], digest)


def _number_at(data: bytes, at: int) -> int:
    number = 0
    for index in range(at, at + 4):
        number = number << 8 | data[index]
    return number


def header_of(fields: list[Any], rest: bytes, digest: int) -> Header:
    """From the fixed fields that formats 2 and 3 have in common, and the bytes after the fixed part."""
    generation, deadline, confirmed_at, records, size, longest_ttl = fields[:6]
    ttl, version, time, added, removed, reused, needs_transfer, start = fields[6:]
    end = name_end(rest, start, len(rest))
    provenance = _make(Provenance, (time, rest[:start].decode(), added, removed))
    soa = _make(Record, (rest[start:end], SOA, ttl, rest[end:], IN))
    return Header(
        generation, deadline, confirmed_at, records, size, longest_ttl, soa, version, provenance, reused,
        needs_transfer, digest,
    )  # fmt: skip


def is_primary(stored: bytes) -> bool:
    """Whether a stored header has no deadline. This is quicker than reading all of it."""
    return stored.startswith(_NO_DEADLINE, DEADLINE_AT)


def seconds_left(deadline: float, soa_expire: int, now: float) -> int:
    """The value of the EDNS EXPIRE option (RFC 7314 §3). Rounded down, so that a loop gains no time.

    Only a primary reports the whole SOA expire. If a secondary under `min_expire` did, a loop of them would never die.
    """
    return int(max(0.0, min(deadline - now, soa_expire if deadline == FOREVER else soa_expire - 1)))
