"""The bounded history of a zone, from which IXFR is answered and earlier versions are made again.

A step is stored as chunks of uncompressed records under  id (6)  part (1)  number (4)  CRC-32 (4).  Part 0 is
the old SOA and what was removed, part 1 the new SOA and what was added: in key order, that is the step as IXFR sends
it. Chunks from earlier formats have no CRC.

The table `history` has a summary under the origin, and each Step under the origin and its id. Both are a CRC-32 and
a MessagePack array. The chunks are also checked by the content digests of the versions that they lie between.
"""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from itertools import islice, pairwise
from typing import NamedTuple, TypeVar
from zlib import crc32

from msgspec import msgpack

from secondaryd.store.data import digest
from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.serials import Ranges, joined, was_used, with_serial
from secondaryd.store.errors import DamagedJournal
from secondaryd.store.header import Header, Provenance
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.constants import SOA
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record, Soa
from secondaryd.wire.serial import is_newer

KEPT_AT_ANY_AGE = 500  # Steps
MAX_STEPS = 100_000
MAX_LARGE_STEPS = 2
CHUNK_SIZE = 32 << 10
REMOVED, ADDED = 0, 1
_CRC_AT = ID_SIZE + 5


class Weight(IntEnum):
    """How a step counts towards the journal's bounds."""

    ORDINARY = 0
    LARGE = 1  # It is over half of the journal's size. It counts towards MAX_LARGE_STEPS instead.
    ROLLBACK = 2  # It does not count.


class Step(NamedTuple):
    """An earlier version, and the chunks that lead from it to the next step's version or to the served one.

    `deadline` is the one that the version had when it was replaced. Earlier formats stored neither of those times.
    """

    serial: int
    ident: int
    size: int
    provenance: Provenance
    serial_reused: bool
    digest: int
    deadline: float | None = None
    replaced_at: float = 0.0
    weight: Weight = Weight.ORDINARY


class JournalSummary(NamedTuple):
    """The serials that a zone has used, and its steps: how many, the size of the ordinary ones, how many are large."""

    serials: Ranges
    steps: int = 0
    size: int = 0
    large: int = 0

    def counting(self, step: Step, sign: int) -> "JournalSummary":
        size = step.size if step.weight == Weight.ORDINARY else 0
        large = int(step.weight == Weight.LARGE)
        return JournalSummary(self.serials, self.steps + sign, self.size + sign * size, self.large + sign * large)


class JournalBounds(NamedTuple):
    """In bytes and seconds. A size of 0 keeps no history."""

    size: int
    age: float = math.inf


T = TypeVar("T")
_decode_step = msgpack.Decoder(Step).decode
_decode_summary = msgpack.Decoder(JournalSummary).decode


def _sealed(row: Step | JournalSummary) -> bytes:
    encoded = msgpack.encode(row)
    return crc32(encoded).to_bytes(4) + encoded


def _opened(stored: bytes | None, decode: Callable[[bytes], T]) -> T | None:
    """None if it is damaged."""
    return decode(stored[4:]) if stored and crc32(stored[4:]).to_bytes(4) == stored[:4] else None


def summary(txn: Txn, origin: bytes, served: Header | None = None) -> JournalSummary:
    """Its `serials` are sure to include that of the served version only if that is given."""
    found = _opened(txn.history.get(origin), _decode_summary) or JournalSummary([])
    return found._replace(serials=with_serial(found.serials, served.serial)) if served else found


def save_serials(txn: Txn, origin: bytes, serials: Ranges) -> None:
    txn.history.put(origin, _sealed(summary(txn, origin)._replace(serials=serials)))


def add_serials(txn: Txn, origin: bytes, serials: Ranges) -> None:
    save_serials(txn, origin, joined(summary(txn, origin).serials, serials))


def steps(txn: Txn, origin: bytes, first: int = 0) -> Iterator[Step]:
    """From the step with that id on, the oldest first. Raises DamagedJournal."""
    for key, stored in txn.history.items(origin, origin + id_prefix(first)):
        step = _opened(stored, _decode_step)
        if step is None or key != origin + id_prefix(step.ident) or step.ident < first:
            raise DamagedJournal
        yield step


def check_summary(txn: Txn, origin: bytes) -> None:
    """Raises DamagedJournal unless the summary is sound, and every step that it counts can be found."""
    stored = txn.history.get(origin)
    totals = JournalSummary([]) if stored is None else _opened(stored, _decode_summary)
    if totals is None or totals.steps != sum(1 for _ in steps(txn, origin)):
        raise DamagedJournal


def out_of_order(txn: Txn) -> Iterator[tuple[bytes, bytes]]:
    """Neighbouring keys of `history` of which one is damaged. It can hide the rows around it from a search."""
    keys = txn.history.cursor().iternext(values=False)
    return ((key, following) for key, following in pairwise(keys) if key >= following)


def owner_of(txn: Txn, key: bytes) -> bytes | None:
    """What a row of `history` is filed under, if that is a listed zone."""
    for owner in key, key[:-ID_SIZE]:
        if owner and txn.zones.get(owner) is not None:
            return owner
    return None


def newest_first(txn: Txn, origin: bytes) -> Iterator[Step]:
    """It ends at a damaged one."""
    for key, stored in txn.history.backwards(origin):
        if key == origin or (step := _opened(stored, _decode_step)) is None:
            return
        yield step


def has_step(txn: Txn, origin: bytes, ident: int) -> bool:
    return txn.history.get(origin + id_prefix(ident)) is not None


def steps_since(txn: Txn, origin: bytes, serial: int, most_bytes: float = math.inf) -> list[Step]:
    """The steps of an IXFR. Empty unless every serial from there on has had one content, and each is newer."""
    later: Step | Header | None = txn.header(origin)
    found = []
    for step in newest_first(txn, origin):
        most_bytes -= step.size
        if not later or later.serial_reused or step.serial_reused or not is_newer(later.serial, step.serial):
            break
        if most_bytes < 0 or is_newer(serial, step.serial):
            break
        found.append(step)
        if step.serial == serial:
            return found[::-1]
        later = step
    return []


def add_step(txn: Txn, origin: bytes, step: Step) -> JournalSummary:
    totals = summary(txn, origin).counting(step, 1)
    txn.history.put(origin + id_prefix(step.ident), _sealed(step))
    txn.history.put(origin, _sealed(totals))
    return totals


def record_change(txn: Txn, origin: bytes, step: Step, serial: int, bounds: JournalBounds) -> bool:
    """Add the step to a version with `serial`, and return whether that serial has been used before.

    The newest step is kept however large it is, and a rollback's step pushes out no other.
    """
    if step.weight == Weight.ORDINARY and 2 * step.size > bounds.size:
        step = step._replace(weight=Weight.LARGE)
    totals = add_step(txn, origin, step)
    if not bounds.size:
        totals = drop_steps(txn, origin)
    while step.weight != Weight.ROLLBACK and totals.steps > 1:
        try:
            oldest = next(steps(txn, origin))
        except (DamagedJournal, StopIteration):
            totals = drop_steps(txn, origin)
            break
        is_old = totals.steps > KEPT_AT_ANY_AGE and oldest.replaced_at < step.replaced_at - bounds.age
        if not (is_old or totals.size > bounds.size or totals.large > MAX_LARGE_STEPS or totals.steps > MAX_STEPS):
            break
        txn.history.delete(origin + id_prefix(oldest.ident))
        txn.garbage.put(id_prefix(oldest.ident), b"")
        totals = totals.counting(oldest, -1)
    used = with_serial(totals.serials, step.serial)
    txn.history.put(origin, _sealed(totals._replace(serials=with_serial(used, serial))))
    return was_used(used, serial)


def drop_steps(txn: Txn, origin: bytes) -> JournalSummary:
    """The serials stay known, since servers downstream may still hold them."""
    if _may_be_hidden(txn, origin):
        _delete_strays(txn)
    totals = JournalSummary(summary(txn, origin).serials)
    erase(txn, origin)
    txn.history.put(origin, _sealed(totals))
    return totals


def _may_be_hidden(txn: Txn, origin: bytes) -> bool:
    """Whether a damaged key may hide some of the zone's rows. A search that such a key misleads ends beside it."""
    try:
        check_summary(txn, origin)
    except DamagedJournal:
        return True
    cursor = txn.history.cursor()
    if not cursor.set_range(origin):
        cursor.last()
    for _ in range(2):
        if not cursor.prev():
            cursor.first()
    nearby = list(islice(cursor.iternext(values=False), 4))
    return nearby != sorted(nearby)


def _delete_strays(txn: Txn) -> None:
    """Of rows that are out of order, those that belong to no listed zone. No search can be trusted to find them."""
    strays = {key for pair in out_of_order(txn) for key in pair if owner_of(txn, key) is None}
    cursor = txn.history.cursor()
    cursor.first()
    while strays and (key := cursor.key()):
        if key in strays:
            strays.remove(key)
            cursor.delete()
        else:
            cursor.next()


def erase(txn: Txn, origin: bytes) -> None:
    for key, stored in txn.history.items(origin):
        if key != origin and (step := _opened(stored, _decode_step)):
            txn.garbage.put(id_prefix(step.ident), b"")
    txn.history.clear(origin)


def move(txn: Txn, old_key: bytes, new_key: bytes) -> None:
    """File a zone's journal under another key."""
    for key, stored in list(txn.history.items(old_key)):
        txn.history.put(new_key + key[len(old_key) :], stored)
    txn.history.clear(old_key)


def digest_change(key: bytes, chunk: bytes, origin: bytes) -> int:
    """What one stored chunk adds to the digest. Raises DamagedJournal."""
    _require_sound(key, chunk)
    try:
        total = digest.of_chunk(chunk, origin)
    except (IndexError, ValueError, Malformed):
        raise DamagedJournal from None
    return total if key[ID_SIZE] == ADDED else -total


def _require_sound(key: bytes, chunk: bytes) -> None:
    if key[_CRC_AT:] not in (b"", crc32(chunk).to_bytes(4)):
        raise DamagedJournal


def framed(rows: Iterable[tuple[bytes, bytes]], old_serial: int, new_serial: int) -> Iterator[tuple[bytes, bytes]]:
    """One step's keys and chunks. Raises DamagedJournal in place of one that is out of order or has the wrong SOA.

    A client finds the end of an IXFR by these SOA records, so a wrong one could end it before the digest is compared.
    """
    awaited = [(REMOVED, old_serial), (ADDED, new_serial)]
    last = b""
    for key, chunk in rows:
        if key <= last or len(key) <= ID_SIZE:
            raise DamagedJournal
        is_new_part = not last or key[ID_SIZE] != last[ID_SIZE]
        if is_new_part and (not awaited or awaited.pop(0) != (key[ID_SIZE], _opening_serial(chunk))):
            raise DamagedJournal
        last = key
        yield key, chunk
    if awaited:
        raise DamagedJournal


def _opening_serial(chunk: bytes) -> int | None:
    try:
        first = Reader(chunk).record()
        return Soa.from_rdata(first.rdata).serial if first.rtype == SOA else None
    except (IndexError, ValueError, Malformed):
        return None


def digest_after(txn: Txn, origin: bytes, ident: int, before: int) -> int:
    """The content digest that a step leads to."""
    changes = (digest_change(key, chunk, origin) for key, chunk in txn.journal.items(id_prefix(ident)))
    return before + sum(changes) & digest.CONTENT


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
        start = row[0] + b"\0"
        yield _records_in(*row)


def edits_of(txn: Txn, ident: int) -> Iterator[tuple[bool, Record]]:
    """Each record of a step, with whether it is added. Raises DamagedJournal."""
    for key, chunk in txn.journal.items(id_prefix(ident)):
        for record in _records_in(key, chunk):
            yield key[ID_SIZE] == ADDED, record


def _records_in(key: bytes, chunk: bytes) -> list[Record]:
    _require_sound(key, chunk)
    reader = Reader(chunk)
    records = []
    while reader.remaining():
        records.append(reader.record())
    return records


class StepWriter:
    """Cuts one step into chunks. Past `max_size` it gives up, and `overflowed` says so."""

    def __init__(self, ident: int, old_soa: Record, new_soa: Record, max_size: int) -> None:
        self.ident = ident
        self.size = 0
        self._max_size = max_size
        self.counts = [-1, -1]  # Of records removed and added, the SOA aside
        self.chunks: list[tuple[bytes, bytes]] = []
        self._parts = (bytearray(), bytearray())
        self._cut = 0
        self.write([old_soa.to_wire()], [new_soa.to_wire()])

    @property
    def overflowed(self) -> bool:
        return self.size > self._max_size

    def write(self, removed: list[bytes], added: list[bytes]) -> None:
        """Take records in wire format."""
        for part, found in enumerate((removed, added)):
            self.counts[part] += len(found)
            joined_up = b"".join(found)
            self.size += len(joined_up)
            if self.overflowed:
                continue
            pending = self._parts[part]
            for wire in [joined_up] if len(joined_up) < CHUNK_SIZE else found:
                pending += wire
                if len(pending) >= CHUNK_SIZE:
                    self._cut_chunk(part, CHUNK_SIZE)

    def finish(self) -> None:
        for part in 0, 1:
            self._cut_chunk(part, 1)

    def _cut_chunk(self, part: int, least: int) -> None:
        if len(self._parts[part]) >= least:
            chunk = bytes(self._parts[part])
            self.chunks.append((id_prefix(self.ident) + struct.pack("!BII", part, self._cut, crc32(chunk)), chunk))
            self._parts[part].clear()
            self._cut += 1
