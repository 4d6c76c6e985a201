"""Brings a store of an earlier format up to date, in one transaction: a crash leaves one format or the other."""

import struct
from contextlib import suppress
from typing import NamedTuple

from msgspec import msgpack

from secondaryd.store import zone_list
from secondaryd.store.checking import BYTES_AT_ONCE
from secondaryd.store.data import digest, journal
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.serials import Ranges, with_serial
from secondaryd.store.errors import DamagedJournal
from secondaryd.store.header import Header, Provenance, header_of
from secondaryd.store.lmdb.database import FORMAT
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import REMOVED
from secondaryd.wire.constants import SOA
from secondaryd.wire.name import name_end
from secondaryd.wire.record import Record

_HEADER_1 = struct.Struct("!QddQQII")
_STEP_1 = struct.Struct("!IQQ")
_HEADER_2 = struct.Struct("!QddQQIIQdQQ??H")
_REMOVED_AT = struct.Struct("!d")


class _OldStep(NamedTuple):
    serial: int
    ident: int
    size: int
    provenance: Provenance = Provenance()
    serial_reused: bool = False


def migrate(txn: Txn) -> None:
    found = txn.number(b"format")
    for origin, stored in list(txn.zones.items()):
        header = _migrate_zone(txn, origin, header_from_old_format(found, stored) if stored else None)
        if header:
            txn.zones.put(origin, header.to_bytes())
    for origin, stored in list(REMOVED.items(txn)):
        header = _migrate_zone(txn, origin, header_from_old_format(found, stored[_REMOVED_AT.size :]))
        assert header
        zone_list.save_removed(txn, zone_list.RemovedZone(origin, _REMOVED_AT.unpack_from(stored)[0], header))
    txn.set_number(b"format", FORMAT)


def old_header(txn: Txn, origin: bytes) -> Header | None:
    """In a store of an earlier format: that of the served version, or of the one that is kept of a removed zone."""
    stored = txn.zones.get(origin) or (REMOVED.get(txn, origin) or b"")[_REMOVED_AT.size :]
    return header_from_old_format(txn.number(b"format"), stored) if stored else None


def header_from_old_format(number: int, stored: bytes) -> Header:
    """It has no digest. In format 1 the generation's id becomes the version's, which keeps fingerprints valid."""
    if number == 2:
        return header_of(list(_HEADER_2.unpack_from(stored)), stored[_HEADER_2.size :], 0)
    generation, deadline, confirmed_at, records, size, longest_ttl, ttl = _HEADER_1.unpack_from(stored)
    end = name_end(stored, _HEADER_1.size, len(stored))
    soa = Record(stored[_HEADER_1.size : end], SOA, ttl, stored[end:])
    return Header(generation, deadline, confirmed_at, records, size, longest_ttl, soa, version=generation)


def old_history(txn: Txn, origin: bytes, header: Header | None) -> tuple[list[_OldStep], Ranges]:
    """In a store of an earlier format: a zone's steps, and the serials that it has used."""
    steps: list[_OldStep] = []
    serials: Ranges = []
    stored = txn.history.get(origin)
    if stored and txn.number(b"format") == 2:
        steps, serials = msgpack.decode(stored, type=tuple[list[_OldStep], Ranges])
    elif stored:
        steps = [_OldStep(*fields) for fields in _STEP_1.iter_unpack(stored)]
        for step in steps:
            serials = with_serial(serials, step.serial)
    return steps, with_serial(serials, header.serial) if header else serials


def _migrate_zone(txn: Txn, origin: bytes, header: Header | None) -> Header | None:
    """Each step's digest is worked out backwards from the version's. A step that cannot be read is dropped."""
    has_history = txn.history.get(origin) is not None
    steps, serials = old_history(txn, origin, header)
    txn.history.delete(origin)
    if header:
        header = header.replace(digest=_digest_of(txn, origin, header.generation))
        later = header.content_digest
        with suppress(DamagedJournal):
            while steps:
                later = later - journal.digest_after(txn, origin, steps[-1].ident, 0) & digest.CONTENT
                journal.add_step(txn, origin, journal.Step(*steps.pop(), later))
    for step in steps:
        txn.garbage.put(id_prefix(step.ident), b"")
    if has_history:
        journal.save_serials(txn, origin, serials)
    return header


def _digest_of(txn: Txn, origin: bytes, generation: int) -> int:
    """A zone that cannot be read gets a wrong one, so that the first check finds it."""
    prefix = start = id_prefix(generation)
    cursor = txn.key_cursor("nodes")
    total = 0
    with suppress(IndexError, ValueError):
        while start:
            rows, start = cursor.rows(start, prefix, BYTES_AT_ONCE)
            total += digest.of_rows(rows, origin)
    return total & digest.MASK
