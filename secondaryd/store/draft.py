"""A zone's next version, from its first record to the one write that makes it visible."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

from secondaryd.content.change import Change
from secondaryd.content.errors import LimitExceeded
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.store.checking import noticing_damage
from secondaryd.store.copy import APPENDED_SLICES, SLICE_BYTES, Copy, Tally, overwrite, size_of
from secondaryd.store.data import journal
from secondaryd.store.data.collector import Collector, merge_into
from secondaryd.store.data.compare import Walk, stored_rows
from secondaryd.store.data.diff import Difference, Watch
from secondaryd.store.data.keys import NAMES, KeyMaker, id_prefix
from secondaryd.store.data.node import without_repeats
from secondaryd.store.data.overlay import Overlay
from secondaryd.store.data.patch import MAX_BYTES, Changes, Edit, Patch
from secondaryd.store.data.rows import Merger, unpacked
from secondaryd.store.data.serials import was_used
from secondaryd.store.header import CONTENT_BITS, Header, Provenance
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.store.tables import KeptBack, Verified
from secondaryd.store.verified import save_verified
from secondaryd.wire.record import Record, Soa

__all__ = ["SLICE_BYTES", "Bounds", "Draft"]

MAX_SORTED_BYTES = 64 << 20
_EDITS_AT_ONCE = 1000
_CHANGES_AT_ONCE = 64


class Bounds(NamedTuple):
    """Sizes are in bytes as stored."""

    zone: int
    journal: int
    journal_age: float = math.inf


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
        self._tally: Tally | None = None  # Of a version that is applied in place
        self._unwritten = b""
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

    async def edit(self, edits: Iterable[Edit]) -> None:
        """Add (True) and remove (False) records. If they do not fit, `make_room` or `seal` raises BrokenHistory."""
        remaining = iter(edits)
        while some := list(islice(remaining, _EDITS_AT_ONCE)):
            self.open_patch().add(some)
            await self._pace.rest()

    def open_patch(self) -> Patch:
        """Where edits go, until the next `make_room`."""
        assert self.base
        if self._patch is None:
            self._patch = Patch(self.base.generation, self._origin)
            self._longest_ttl = self.base.longest_ttl
        return self._patch

    @property
    def _is_full(self) -> bool:
        return self.collector.pending >= SLICE_BYTES or (self._patch is not None and self._patch.is_full())

    async def make_room(self) -> None:
        if self._is_full:
            await self._spill_patch()
            await self._write(self.collector.take_settled())
        await self._pace.rest()

    async def fill(self, batches: Iterable[bytes]) -> None:
        """A whole zone whose names come in any order, in place of `collector` and `make_room`. See `add_wire`.

        It is sorted first. Otherwise each slice would touch pages all over the zone, and each commit write them again.
        """
        runs: list[bytes] = []
        for batch in batches:
            self.collector.add_wire(batch)
            if self.collector.pending >= SLICE_BYTES:
                runs.append(self.collector.take())
                if sum(map(len, runs)) > min(MAX_SORTED_BYTES, self._bounds.zone):
                    await self._write_merged(runs)
                    runs = []
            await self._pace.rest()
        if runs:
            await self._write_merged([*runs, self.collector.take()])

    async def _write_merged(self, runs: list[bytes]) -> None:
        merger = Merger(runs)
        while rows := merger.take(SLICE_BYTES):
            await self._write(rows)

    async def _spill_patch(self) -> None:
        if self._patch:
            assert self.base
            with noticing_damage():
                if self._copy.tally.records:
                    await self._copy.apply(self._patch)
                else:
                    await self._copy.fill_from(self.base, self._patch)
            self._longest_ttl = max(self._longest_ttl, self._patch.longest_ttl)
            self._patch = Patch(self._copy.generation, self._origin)

    async def _write(self, rows: bytes) -> None:
        await self._copy.merge(rows)
        check_zone_size(self._copy.tally.size, self._bounds.zone)

    def seal_small_first_version(self, soa: Record) -> bool:
        """If that is what this is, it needs no `seal` or `compare`, and only the one write that publishes it."""
        if self.base or self._copy.tally.records or self._is_full:
            return False
        self._soa, self._unwritten = soa, self.collector.take()
        return True

    async def seal(self, soa: Record, *, incremental: bool) -> None:
        """No more records come."""
        self._soa = soa
        self._pace = Pace()
        if incremental:
            self.open_patch().set_soa(soa)
        if self._patch and not self._copy.tally.records and self._patch.has_few_names():
            with noticing_damage():
                await self._prepare_in_place(self._patch)
        if self._in_place is None:
            await self._spill_patch()
            await self._write(self.collector.take())
            await self._copy.flush()

    async def _prepare_in_place(self, patch: Patch) -> None:
        """Unless its nodes turn out to be too large."""
        assert self.base
        tally = Tally.of(self.base)
        found: Changes = []
        size = 0
        for changes in patch.changes(self._store.database):
            size += size_of(changes)
            if size > MAX_BYTES:
                return
            tally = tally.after(changes, self._origin)
            found += changes
            await self._pace.rest()
        self._in_place = found
        self._tally = tally

    def is_in_place(self) -> bool:
        return self._in_place is not None

    def overlay(self) -> Overlay:
        """The sealed version, to read before it is published."""
        if self.base and self._in_place is not None:
            return Overlay(self._store.database, self._origin, self.base, {k: new for k, _, new in self._in_place})
        header = Header(self._copy.generation, 0, 0, self._copy.tally.records, self._copy.tally.size, 0, self._soa)
        nodes = {key: without_repeats(node) for key, node in unpacked(self._unwritten)}
        return Overlay(self._store.database, self._origin, header, nodes)

    def note_verified(self, result: Verified) -> None:
        self._verified = result

    def serial(self) -> int:
        return Soa.from_valid_rdata(self._soa.rdata).serial

    def tally(self) -> Tally:
        """Of a version that has been sealed, but not by `seal_small_first_version`."""
        return self._tally or self._copy.tally

    def counts(self) -> tuple[int, int]:
        """How many records it removes and adds, once it has been compared."""
        return (self._step.counts[journal.REMOVED], self._step.counts[journal.ADDED]) if self._step else (0, 0)

    async def compare(
        self,
        *,
        for_caches: bool,
        whole_step: bool = False,
        watch: Watch | None = None,
    ) -> bool:
        """Work out the journal's next step and the Change. Returns whether anything but the SOA differs.

        `watch` is shown what is removed and added at each name. A draft that may be kept back needs `whole_step`,
        since it is then stored as that step, even if the zone keeps no journal.
        """
        if not self.base:
            return True
        difference = self._difference = Difference(self._origin, wanted=for_caches)
        ident = self._store.reserve()
        most = sys.maxsize if whole_step or self._bounds.journal else 0
        step = self._step = journal.StepWriter(ident, self.base.soa_record, self._soa, most)
        batches = self._differences(self.base, difference, watch)
        while True:
            with noticing_damage():
                if (batch := next(batches, None)) is None:
                    break
                step.write(*batch)
            if len(step.chunks) * journal.CHUNK_SIZE >= APPENDED_SLICES * SLICE_BYTES:
                await self._store.write(partial(self._write_chunks, step))
                step.chunks.clear()
            await self._pace.rest()
        step.finish()
        return difference.differs

    def _differences(
        self, base: Header, difference: Difference, watch: Watch | None
    ) -> Iterator[tuple[list[bytes], list[bytes]]]:
        """The records removed and added, in key order. Each pair of lists, even of empty ones, is a little work."""
        if self._in_place is not None:
            for changes in chunks(self._in_place, _CHANGES_AT_ONCE):
                yield difference.note(changes, watch)
            return
        old = Walk(stored_rows(self._store.database, base.generation))
        new = Walk(stored_rows(self._store.database, self._copy.generation))
        while not (old.is_over and new.is_over):
            yield difference.note_next(old, new, id_prefix(self._copy.generation), watch)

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
        return KeptBack(self.serial(), step.ident, deadline, provenance, reason, self.tally().content_digest)

    def publish(
        self,
        txn: Txn,
        deadline: float,
        source: str = "",
        *,
        needs_transfer: bool = False,
        is_rollback: bool = False,
        replaces: Header | None = None,
    ) -> tuple[Header, Change]:
        """`replaces` is the version before, as it is now. A draft that has no base may replace a damaged one."""
        base = self.base
        replaces = replaces or base
        difference = self._difference
        appeared = difference.appeared(self._exists_in(txn, base.generation)) if base and difference else frozenset()
        generation, (records, size, digest) = self._write_nodes(txn, replaces)
        check_zone_size(size, self._bounds.zone)
        if size > (base.size if base else 0):
            self._store.check_room(txn, growth=size - (base.size if base else 0))
        removed, added = self.counts() if base else (0, records)
        provenance = Provenance(time.time(), source, added, removed)
        provenance, reused = self._write_history(txn, replaces, provenance, digest, is_rollback=is_rollback)
        longest = max(self._longest_ttl, self.collector.longest_ttl, self._patch.longest_ttl if self._patch else 0)
        now = self._store.now()
        header = Header(
            generation, deadline, now, records, size, longest, self._soa, self.ident, provenance, reused,
            needs_transfer, digest,
        )  # fmt: skip
        txn.zones.put(self._origin, header.to_bytes())
        if self._verified:
            save_verified(txn, self._origin, self._verified)
        if not (base and difference):
            return header, Change(self._origin, None, self._soa, complete=False)
        vanished = difference.vanished(self._exists_in(txn, generation))
        return header, difference.change(base.soa_record, self._soa, appeared, vanished, base.longest_ttl)

    def _write_nodes(self, txn: Txn, replaces: Header | None) -> tuple[int, Tally]:
        """The generation to serve, and what it holds."""
        if self.base and self._in_place is not None:
            overwrite(txn, self._in_place)
            return self.base.generation, self.tally()
        _, _, added = merge_into(txn.nodes.cursor(), self._unwritten, self._origin, 1)
        txn.garbage.delete(id_prefix(self._copy.generation))
        if replaces:
            txn.garbage.put(id_prefix(replaces.generation), b"")
        return self._copy.generation, self._copy.tally.plus(Tally(*added))

    def _write_history(
        self, txn: Txn, old: Header | None, provenance: Provenance, digest: int, *, is_rollback: bool
    ) -> tuple[Provenance, bool]:
        """Returns the new version's provenance, and whether its serial has been used before."""
        writer = self._step
        if old and old.content_digest == digest & CONTENT_BITS and not (self._difference and self._difference.differs):
            return old.provenance, old.serial_reused
        if not (old and writer):
            totals = journal.summary(txn, self._origin, old)
            if totals.steps or old:  # They lead to a version that this one is not known to follow.
                journal.drop_steps(txn, self._origin)
                journal.save_serials(txn, self._origin, totals.serials)
            return provenance, was_used(totals.serials, self.serial())
        self._write_chunks(writer, txn)
        txn.garbage.delete(id_prefix(writer.ident))
        step = journal.Step(
            serial=old.serial,
            ident=writer.ident,
            size=writer.size,
            provenance=old.provenance,
            serial_reused=old.serial_reused,
            digest=old.content_digest,
            deadline=old.deadline,
            replaced_at=self._store.now(),
            weight=journal.Weight.ROLLBACK if is_rollback else journal.Weight.ORDINARY,
        )
        bounds = journal.JournalBounds(self._bounds.journal, self._bounds.journal_age)
        return provenance, journal.record_change(txn, self._origin, step, self.serial(), bounds)

    def _exists_in(self, txn: Txn, generation: int) -> "partial[bool]":
        return partial(_exists, txn, KeyMaker(generation, self._origin))


def _exists(txn: Txn, keys: KeyMaker, name: bytes) -> bool:
    return any(txn.nodes.items(keys.key(NAMES, name)))


def check_zone_size(size: int, max_size: int) -> None:
    if size > max_size:
        raise LimitExceeded(f"the zone is larger than its max_size ({max_size} bytes)")
