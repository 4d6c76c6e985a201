"""Brings a store of an earlier format up to date, in one transaction: a crash leaves one format or the other."""

import struct

from secondaryd.store.data import journal
from secondaryd.store.data.serials import Ranges, with_serial
from secondaryd.store.header import Header, Provenance
from secondaryd.store.lmdb.database import FORMAT, Txn
from secondaryd.wire.constants import SOA
from secondaryd.wire.name import name_end
from secondaryd.wire.record import Record

_HEADER_1 = struct.Struct("!QddQQII")
_STEP_1 = struct.Struct("!IQQ")


def migrate(txn: Txn) -> None:
    if txn.number(b"format") == 1:
        for origin, stored in list(txn.zones.items()):
            if stored:
                _zone_from_format_1(txn, origin, stored)
    txn.set_number(b"format", FORMAT)


def header_from_format_1(stored: bytes) -> Header:
    """The generation's id becomes the version's, which keeps the fingerprints of zone files valid."""
    generation, deadline, confirmed_at, records, size, longest_ttl, ttl = _HEADER_1.unpack_from(stored)
    end = name_end(stored, _HEADER_1.size, len(stored))
    soa = Record(stored[_HEADER_1.size : end], SOA, ttl, stored[end:])
    return Header(generation, deadline, confirmed_at, records, size, longest_ttl, soa, version=generation)


def _zone_from_format_1(txn: Txn, origin: bytes, stored: bytes) -> None:
    header = header_from_format_1(stored)
    txn.zones.put(origin, header.to_bytes())
    if old_steps := txn.history.get(origin):
        steps = [
            journal.Step(serial, ident, size, Provenance(), False)
            for serial, ident, size in _STEP_1.iter_unpack(old_steps)
        ]
        serials: Ranges = []
        for serial in *(step.serial for step in steps), header.serial:
            serials = with_serial(serials, serial)
        journal.save(txn, origin, journal.History(steps, serials))
