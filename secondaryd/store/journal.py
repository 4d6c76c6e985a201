"""The bounded history of a zone, from which IXFR is answered.

A step is stored as chunks of uncompressed records under  id (6)  part (1)  number (4).  Part 0 is the old SOA and
what was removed, part 1 the new SOA and what was added: in key order, that is the step as IXFR sends it.
"""

import struct
from typing import NamedTuple

from secondaryd.store.database import Txn
from secondaryd.store.keys import id_prefix
from secondaryd.wire.record import Record

MAX_STEPS = 500
CHUNK_SIZE = 32 << 10
_STEP = struct.Struct("!IQQ")


class Step(NamedTuple):
    """From the version with `serial` to the next step's, or to the served one."""

    serial: int
    ident: int
    size: int


def history(txn: Txn, origin: bytes) -> list[Step]:
    return [Step(*fields) for fields in _STEP.iter_unpack(txn.history.get(origin) or b"")]


def steps_since(txn: Txn, origin: bytes, serial: int) -> list[Step]:
    """Empty if the history does not reach back to `serial`."""
    steps = history(txn, origin)
    starts = [index for index, step in enumerate(steps) if step.serial == serial]
    return steps[starts[-1] :] if starts else []


def append(txn: Txn, origin: bytes, step: Step, max_size: int) -> None:
    steps = [*history(txn, origin), step]
    size = sum(kept.size for kept in steps)
    while len(steps) > MAX_STEPS or size > max_size:
        oldest = steps.pop(0)
        size -= oldest.size
        txn.garbage.put(id_prefix(oldest.ident), b"")
    txn.history.put(origin, b"".join([_STEP.pack(*kept) for kept in steps]))


def erase(txn: Txn, origin: bytes) -> None:
    for step in history(txn, origin):
        txn.garbage.put(id_prefix(step.ident), b"")
    txn.history.delete(origin)


class StepWriter:
    """Cuts one step into chunks. Past `max_size` it gives up, and `overflowed` says so."""

    def __init__(self, ident: int, old_soa: Record, new_soa: Record, max_size: int) -> None:
        self.ident, self.size, self._max_size = ident, 0, max_size
        self.chunks: list[tuple[bytes, bytes]] = []
        self._parts = (bytearray(), bytearray())
        self._cut = 0
        self.write([old_soa], [new_soa])

    @property
    def overflowed(self) -> bool:
        return self.size > self._max_size

    def write(self, removed: list[Record], added: list[Record]) -> None:
        for part, found in enumerate((removed, added)):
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
