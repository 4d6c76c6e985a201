"""The records of a catalog that we produce (RFC 9432). No I/O.

The RNAME of its SOA record is a *mark*: the number of members and a hash of them. A consumer sends that record back in
each IXFR request, and so tells any producer exactly what it has.
"""

import re
from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple

from secondaryd.wire.constants import NS, PTR, SOA, TXT
from secondaryd.wire.record import Record
from secondaryd.wire.serial import is_newer

REFRESH = 60
RETRY = 10
EXPIRE = 2**31 - 1
_LONG_AGO = 2**30
_INVALID = b"\7invalid\0"
_MARK = re.compile(rb"\x07invalid\x00.([0-9]{1,9})-([0-9a-f]{16})\x07invalid\x00.{20}", re.DOTALL | re.IGNORECASE)


class Listed(NamedTuple):
    zone: bytes
    group: str | None


class Mark(NamedTuple):
    members: int = 0
    hash: int = 0

    def after(self, edits: Iterable[tuple[bool, Record]]) -> "Mark":
        members, total = self
        for adds, record in edits:
            sign = 1 if adds else -1
            members += sign if record.rtype == PTR else 0
            total += sign * int.from_bytes(sha256(record.to_wire()).digest()[:8])
        return Mark(members, total % 2**64)

    @staticmethod
    def of(soa: Record) -> "Mark | None":
        found = _MARK.fullmatch(soa.rdata)
        return Mark(int(found[1]), int(found[2], 16)) if found else None


def label_for(zone: bytes, owner: str | None) -> bytes:
    """The same on every producer. A name that changes hands gets another, so that consumers start it afresh."""
    return sha256(zone + (owner or "").encode()).hexdigest()[:32].encode()


def label_after(zone: bytes, upstream_label: bytes) -> bytes:
    """For a member of another catalog, whose label there is all that we know of its owner."""
    return label_for(zone, upstream_label.hex())


def member_names(catalog: bytes, label: bytes) -> tuple[bytes, bytes]:
    """The owners of a member's PTR record, and of its group."""
    member = bytes([len(label)]) + label + b"\5zones" + catalog
    return member, b"\5group" + member


def member_records(catalog: bytes, label: bytes, listed: Listed) -> list[Record]:
    member, group = member_names(catalog, label)
    records = [Record(member, PTR, 0, listed.zone)]
    if listed.group:
        text = listed.group.encode()
        records.append(Record(group, TXT, 0, bytes([len(text)]) + text))
    return records


def apex_records(catalog: bytes) -> list[Record]:
    return [Record(catalog, NS, 0, _INVALID), Record(b"\7version" + catalog, TXT, 0, b"\x012")]


def soa_for(catalog: bytes, serial: int, mark: Mark) -> Record:
    label = b"%d-%016x" % mark
    numbers = b"".join(number.to_bytes(4) for number in (serial, REFRESH, RETRY, EXPIRE, 0))
    return Record(catalog, SOA, 0, _INVALID + bytes([len(label)]) + label + _INVALID + numbers)


def next_serial(before: int | None, wall: float, mark: Mark) -> int:
    """The time of day, so that the producer which was told last is ahead. A new, empty catalog is ahead of nobody."""
    now = int(wall) % 2**32
    if before is None:
        return now if mark.members else (now - _LONG_AGO) % 2**32
    return now if is_newer(now, before) else (before + 1) % 2**32
