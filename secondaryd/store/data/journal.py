"""The bounded history of a zone, from which IXFR is answered and earlier versions are made again.

A step is stored as chunks of uncompressed records under  id (6)  part (1)  number (4).  Part 0 is the old SOA and
what was removed, part 1 the new SOA and what was added: in key order, that is the step as IXFR sends it.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import msgpack

from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.serials import Ranges, was_used, with_serial
from secondaryd.store.header import Header, Provenance
from secondaryd.store.lmdb.database import Database, Txn
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Record
from secondaryd.wire.serial import is_newer

MAX_STEPS = 500
CHUNK_SIZE = 32 << 10
REMOVED, ADDED = 0, 1


class Step(NamedTuple):
    """An earlier version, and the chunks that lead from it to the next step's version or to the served one."""

    serial: int
    ident: int
    size: int
    provenance: Provenance
    serial_reused: bool


class History(NamedTuple):
    """Stored as a MessagePack array, from a zone's second version on. The oldest step comes first."""

    steps: list[Step]
    serials: Ranges


_decode = msgpack.Decoder(History).decode


def history(txn: Txn, origin: bytes, served: Header | None = None) -> History:
    """Its `serials` are sure to include that of the served version only if that is given."""
    stored = txn.history.get(origin)
    found = _decode(stored) if stored else History([], [])
    return History(found.steps, with_serial(found.serials, served.serial)) if served else found


def save(txn: Txn, origin: bytes, new: History) -> None:
    txn.history.put(origin, msgpack.encode(new))


def steps_since(txn: Txn, origin: bytes, serial: int) -> list[Step]:
    """The steps of an IXFR. Empty unless every serial from there on has had one content, and each is newer."""
    steps = history(txn, origin).steps
    later: Step | Header | None = txn.header(origin)
    for index in reversed(range(len(steps))):
        step = steps[index]
        if not later or later.serial_reused or step.serial_reused or not is_newer(later.serial, step.serial):
            break
        if step.serial == serial:
            return steps[index:]
        later = step
    return []


def record_change(txn: Txn, origin: bytes, base: Header, serial: int, writer: "StepWriter", max_size: int) -> bool:
    """Add the step from `base` to a version with `serial`, and return whether that serial has been used before.

    A step that is too large to keep leaves a gap, so all before it goes too.
    """
    steps, serials = history(txn, origin, base)
    steps.append(Step(base.serial, writer.ident, writer.size, base.provenance, base.serial_reused))
    size = sum(step.size for step in steps)
    while len(steps) > MAX_STEPS or size > max_size:
        oldest = steps.pop(0)
        size -= oldest.size
        txn.garbage.put(id_prefix(oldest.ident), b"")
    save(txn, origin, History(steps, with_serial(serials, serial)))
    return was_used(serials, serial)


def erase(txn: Txn, origin: bytes) -> None:
    for step in history(txn, origin).steps:
        txn.garbage.put(id_prefix(step.ident), b"")
    txn.history.delete(origin)


def chunks(database: Database, ident: int, part: int) -> Iterator[list[Record]]:
    """One part of a step; its first record is the SOA. No view stays open between chunks.

    The caller must find out whether the step was dropped meanwhile, for then this ends early.
    """
    prefix = start = id_prefix(ident) + bytes([part])
    while True:
        with database.read() as txn:
            row = next(txn.journal.items(prefix, start), None)
        if row is None:
            return
        reader, start, records = Reader(row[1]), row[0] + b"\0", []
        while reader.remaining():
            records.append(reader.record())
        yield records


class StepWriter:
    """Cuts one step into chunks. Past `max_size` it gives up, and `overflowed` says so."""

    def __init__(self, ident: int, old_soa: Record, new_soa: Record, max_size: int) -> None:
        self.ident, self.size, self._max_size = ident, 0, max_size
        self.counts = [-1, -1]  # Of records removed and added, the SOA aside
        self.chunks: list[tuple[bytes, bytes]] = []
        self._parts = (bytearray(), bytearray())
        self._cut = 0
        self.write([old_soa], [new_soa])

    @property
    def overflowed(self) -> bool:
        return self.size > self._max_size

    def write(self, removed: list[Record], added: list[Record]) -> None:
        for part, found in enumerate((removed, added)):
            self.counts[part] += len(found)
            for record in found:
                wire = record.to_wire()
                self.size += len(wire)
                if not self.overflowed:
                    self._parts[part].extend(wire)
                    self._cut_chunk(part, CHUNK_SIZE)

    def finish(self) -> None:
        for part in 0, 1:
            self._cut_chunk(part, 1)

    def _cut_chunk(self, part: int, least: int) -> None:
        if len(self._parts[part]) >= least:
            self.chunks.append((id_prefix(self.ident) + struct.pack("!BI", part, self._cut), bytes(self._parts[part])))
            self._parts[part].clear()
            self._cut += 1
