"""A zone's next version, from its first record to the one write that makes it visible."""

import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from secondaryd.content.change import Change
from secondaryd.content.errors import LimitExceeded
from secondaryd.runtime.pace import Pace
from secondaryd.store.copy import Changes, Copy, growth, overwrite
from secondaryd.store.data import journal
from secondaryd.store.data.collector import Collector, merge_into
from secondaryd.store.data.compare import differences
from secondaryd.store.data.diff import Difference
from secondaryd.store.data.keys import NAMES, KeyMaker, id_prefix
from secondaryd.store.data.node import without_repeats
from secondaryd.store.data.overlay import Overlay
from secondaryd.store.data.patch import Patch
from secondaryd.store.data.serials import was_used
from secondaryd.store.data.sorter import MAX_BYTES, RUN_BYTES, SLICE_BYTES, Rows, Sorter
from secondaryd.store.header import Header, Provenance
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.store import Store
from secondaryd.store.tables import KeptBack, Verified
from secondaryd.store.verified import save_verified
from secondaryd.wire.record import Record, Soa

__all__ = ["SLICE_BYTES", "Bounds", "Draft"]


class Bounds(NamedTuple):
    """In bytes as stored."""

    zone: int
    journal: int


class Draft:
    """A context manager; what is not published by its end is swept away. `ident` becomes the version's id.

    Fill it through `collector` (a whole zone) or `edit` (changes to `base`), calling `make_room` as you go. Then
    `seal`, `compare`, and `publish` in a write. Small edits are applied in place, at the cost of the change. All
    else goes to a new generation in slices, so memory and each commit stay small.
    """

    def __init__(self, store: Store, origin: bytes, base: Header | None, bounds: Bounds) -> None:
        self._store, self._origin, self.base, self._bounds = store, origin, base, bounds
        self.ident = store.reserve()
        self._copy = Copy(store, origin, self.ident)
        self.collector = Collector(self.ident, origin)
        self._difference: Difference | None = None
        self._patch: Patch | None = None
        self._longest_ttl = 0
        self._verified: Verified | None = None
        self._in_place: Changes | None = None
        self._unwritten: Rows = []
        self._step: journal.StepWriter | None = None
        self._pace = Pace()

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._store.release(self.ident)
        if self._step:
            self._store.release(self._step.ident)

    def rebase(self, base: Header | None) -> None:
        """A whole zone can follow any version, so one that was published while it came in need not waste it."""
        if self._patch is None:
            self.base = base

    async def edit(self, edits: Iterable[tuple[bool, Record]]) -> None:
        """Add (True) and remove (False) records. Raises BrokenHistory."""
        with self._store.read() as txn:
            for adds, record in edits:
                patch = self._open_patch()
                (patch.add if adds else patch.remove)(txn, record)
                await self._pace.rest()

    def _open_patch(self) -> Patch:
        assert self.base
        if self._patch is None:
            self._patch = Patch(self.base.generation, self._origin)
            self._longest_ttl = self.base.longest_ttl
        return self._patch

    @property
    def _is_full(self) -> bool:
        return self.collector.pending >= SLICE_BYTES or (self._patch is not None and self._patch.full)

    async def make_room(self) -> None:
        if self._is_full:
            await self._spill()
        await self._pace.rest()

    async def fill(self, batches: Iterable[list[Record]]) -> None:
        """A whole zone whose names come in any order, in place of `collector` and `make_room`."""
        sorter = Sorter()
        for batch in batches:
            self.collector.add_all(batch)
            if self.collector.pending >= RUN_BYTES:
                sorter.add(self.collector.take())
                if sorter.size > min(MAX_BYTES, self._bounds.zone):
                    await self._write_sorted(sorter)
            await self._pace.rest()
        if sorter.size:
            sorter.add(self.collector.take())
            await self._write_sorted(sorter)

    async def _write_sorted(self, sorter: Sorter) -> None:
        for nodes in sorter.drain():
            await self._copy.merge(nodes)
            self._check_size(self._copy.size)

    async def _spill(self) -> None:
        if self._patch:
            assert self.base
            if not self._copy.records:
                await self._copy.fill_from(self.base.generation)
            await self._copy.replace(list(self._patch.changes()))
            self._longest_ttl = max(self._longest_ttl, self._patch.longest_ttl)
            self._patch = Patch(self._copy.generation, self._origin)
        await self._copy.merge(self.collector.take())
        self._check_size(self._copy.size)

    def _check_size(self, size: int) -> None:
        if size > self._bounds.zone:
            raise LimitExceeded(f"the zone is larger than its max_size ({self._bounds.zone} bytes)")

    def seal_small_first_version(self, soa: Record) -> bool:
        """If that is what this is, it needs no `seal` or `compare`, and only the one write that publishes it."""
        if self.base or self._copy.records or self._is_full:
            return False
        self._soa, self._unwritten = soa, self.collector.take()
        return True

    async def seal(self, soa: Record, *, incremental: bool) -> None:
        """No more records come."""
        self._soa = soa
        if incremental:
            with self._store.read() as txn:
                self._open_patch().set_soa(txn, soa)
        if self._patch and not self._copy.records:
            self._in_place = list(self._patch.changes())
        elif not self.seal_small_first_version(soa):
            await self._spill()

    def is_in_place(self) -> bool:
        return self._in_place is not None

    def overlay(self) -> Overlay:
        """The sealed version, to read before it is published."""
        if self.base and self._in_place is not None:
            return Overlay(self._store.database, self._origin, self.base, {k: new for k, _, new in self._in_place})
        header = Header(self._copy.generation, 0, 0, self._copy.records, self._copy.size, 0, self._soa)
        return Overlay(self._store.database, self._origin, header, {k: without_repeats(n) for k, n in self._unwritten})

    def note_verified(self, result: Verified) -> None:
        self._verified = result

    def serial(self) -> int:
        return Soa.from_valid_rdata(self._soa.rdata).serial

    def record_count(self) -> int:
        """Of a version that is not the first, once it has been sealed."""
        if self.base and self._in_place is not None:
            return self.base.records + growth(self._in_place)[0]
        return self._copy.records

    async def compare(
        self,
        *,
        for_caches: bool,
        whole_step: bool = False,
        watch: Callable[[list[Record], list[Record]], None] | None = None,
    ) -> bool:
        """Work out the journal's next step and the Change. Returns whether anything but the SOA differs.

        `watch` is shown what is removed and added at each name. A draft that may be kept back needs `whole_step`,
        since it is then stored as that step, even if the journal has no room for it.
        """
        if not self.base:
            return True
        difference = self._difference = Difference(self._origin, wanted=for_caches)
        ident = self._store.reserve()
        most = sys.maxsize if whole_step else self._bounds.journal
        step = self._step = journal.StepWriter(ident, self.base.soa_record, self._soa, most)
        whole = differences(self._store.database, self.base.generation, self._copy.generation)
        for batch in whole if self._in_place is None else [self._in_place]:
            for changed in batch:
                removed, added = difference.note(*changed)
                step.write(removed, added)
                if watch:
                    watch(removed, added)
                await self._pace.rest()
            if len(step.chunks) * journal.CHUNK_SIZE >= SLICE_BYTES:
                await self._store.write(partial(self._write_chunks, step))
                step.chunks.clear()
            await self._pace.rest()
        step.finish()
        return difference.differs

    def _write_chunks(self, step: journal.StepWriter, txn: Txn) -> None:
        txn.leave_free()
        txn.garbage.put(id_prefix(step.ident), b"")
        for key, chunk in step.chunks:
            txn.journal.put(key, chunk)

    def write_as_step(self, txn: Txn, deadline: float, source: str, reason: str) -> KeptBack:
        """In place of `publish`, for a version that is kept back. The caller stores the result."""
        step = self._step
        assert step
        self._write_chunks(step, txn)
        txn.garbage.delete(id_prefix(step.ident))
        provenance = Provenance(time.time(), source, step.counts[journal.ADDED], step.counts[journal.REMOVED])
        return KeptBack(self.serial(), step.ident, deadline, provenance, reason)

    def publish(
        self, txn: Txn, deadline: float, source: str = "", *, needs_transfer: bool = False
    ) -> tuple[Header, Change]:
        base, difference, step = self.base, self._difference, self._step
        appeared = difference.appeared(self._exists_in(txn, base.generation)) if base and difference else frozenset()
        generation, records, size = self._write_nodes(txn)
        self._check_size(size)
        if size > (base.size if base else 0):
            self._store.check_room(txn, growth=size - (base.size if base else 0))
        removed, added = step.counts if step else (0, records)
        provenance, reused = self._write_history(txn, Provenance(time.time(), source, added, removed))
        longest = max(self._longest_ttl, self.collector.longest_ttl, self._patch.longest_ttl if self._patch else 0)
        now = self._store.now()
        header = Header(
            generation, deadline, now, records, size, longest, self._soa, self.ident, provenance, reused, needs_transfer
        )
        txn.zones.put(self._origin, header.to_bytes())
        if self._verified:
            save_verified(txn, self._origin, self._verified)
        if not (base and difference):
            return header, Change(self._origin, None, self._soa, complete=False)
        vanished = difference.vanished(self._exists_in(txn, generation))
        return header, difference.change(base.soa_record, self._soa, appeared, vanished, base.longest_ttl)

    def _write_nodes(self, txn: Txn) -> tuple[int, int, int]:
        """The generation to serve, with its records and bytes."""
        base, copy = self.base, self._copy
        if base and self._in_place is not None:
            overwrite(txn, base.generation, self._in_place)
            records, size = growth(self._in_place)
            return base.generation, base.records + records, base.size + size
        _, records, size = merge_into(txn.nodes.cursor(), self._unwritten, self._origin, 1)
        txn.garbage.delete(id_prefix(copy.generation))
        if base:
            txn.garbage.put(id_prefix(base.generation), b"")
        return copy.generation, copy.records + records, copy.size + size

    def _write_history(self, txn: Txn, provenance: Provenance) -> tuple[Provenance, bool]:
        """Returns the new version's provenance, and whether its serial has been used before."""
        base, step, serial = self.base, self._step, self.serial()
        if not (base and step and self._difference):
            return provenance, was_used(journal.history(txn, self._origin).serials, serial)
        if not self._difference.differs and self._soa == base.soa_record:
            return base.provenance, base.serial_reused
        self._write_chunks(step, txn)
        txn.garbage.delete(id_prefix(step.ident))
        return provenance, journal.record_change(txn, self._origin, base, serial, step, self._bounds.journal)

    def _exists_in(self, txn: Txn, generation: int) -> "partial[bool]":
        return partial(_exists, txn, KeyMaker(generation, self._origin))


def _exists(txn: Txn, keys: KeyMaker, name: bytes) -> bool:
    return any(txn.nodes.items(keys.key(NAMES, name)))
