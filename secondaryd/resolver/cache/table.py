"""Entries by name and slot, within a bound on memory."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

from sortedcontainers import SortedList

from secondaryd.resolver.cache.entry import PROOF, UNCHECKED, Entry
from secondaryd.wire.name import ROOT, ancestors, from_key, sort_key

SWEEP_SLICE = 500
_MAX_SPARED = 16
_MAX_UNSORTED = 256


@dataclass(slots=True)
class _Sweep:
    """Work left in a subtree: entries from before these epochs are to be dropped, or validated again."""

    cursor: bytes
    drop_before: int = 0
    reset_before: int = 0


def _position(name: bytes, slot: int) -> bytes:
    """A name's entries sort together, just before those of its descendants."""
    return sort_key(name) + slot.to_bytes(4, "big")


class EntryTable:
    """Knows nothing of TTLs. When full it evicts the oldest entry that has not been used since it was last spared.

    `on_drop` hears of every entry that goes or loses its validation.
    """

    def __init__(self, limit: int, on_drop: Callable[[Entry], None]) -> None:
        self.limit = limit
        self.size = 0
        self.evictions = 0
        self._on_drop = on_drop
        self._entries: OrderedDict[tuple[bytes, int], Entry] = OrderedDict()
        self._find = self._entries.get  # Compiled code is slow to look up an OrderedDict's methods.
        self._sorted: SortedList[bytes] = SortedList()
        self._unsorted: set[bytes] = set()  # Sorting many at once is quicker, and few questions need the order.
        self._sweeps: dict[bytes, _Sweep] = {}  # Each began with over SWEEP_SLICE entries, so they are few.

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, name: bytes, slot: int) -> Entry | None:
        entry = self._find((name, slot))
        if entry is None or not self._sweeps:
            return entry
        for above in ancestors(name):
            if sweep := self._sweeps.get(above):
                self._apply(sweep, entry)
        return entry if entry.alive else None

    def put(self, entry: Entry, cold: bool = False) -> None:
        """A cold entry is cheap to make again, and is the first to go."""
        self.discard(entry.name, entry.slot)
        size = entry.size()
        if size > self.limit:
            return
        if self.size > self.limit - size:
            self._evict(self.limit - size)
        key = entry.key
        self._entries[key] = entry
        self._unsorted.add(_position(entry.name, entry.slot))
        if len(self._unsorted) > _MAX_UNSORTED:
            self._order()
        self.size += size
        entry.alive = True
        if cold:
            self._entries.move_to_end(key, last=False)

    def discard(self, name: bytes, slot: int) -> None:
        if entry := self._find((name, slot)):
            self.remove(entry)

    def remove(self, entry: Entry) -> None:
        if entry.alive:
            entry.alive = False
            del self._entries[entry.key]
            position = _position(entry.name, entry.slot)
            if position in self._unsorted:
                self._unsorted.remove(position)
            else:
                self._sorted.remove(position)
            self.size -= entry.size()
            self._on_drop(entry)

    def at(self, name: bytes) -> list[Entry]:
        key = sort_key(name)
        return [self._entries[name, int.from_bytes(found[-4:])] for found in self._order().irange(key, key + b"\1")]

    def listing(self, name: bytes, subtree: bool, cursor: bytes, limit: int) -> list[tuple[bytes, Entry | None]]:
        """Entries in order from `cursor`, each with its own cursor. None stands for one that a sweep was to drop."""
        key = sort_key(name)
        end = key + b"\1" if not subtree else None if name == ROOT else key[:-1] + b"\1"
        positions = list(islice(self._order().irange(max(key, cursor), end, (True, False)), limit))
        return [(at, self.get(from_key(at[:-4], 0, ROOT), int.from_bytes(at[-4:]))) for at in positions]

    def sweep(self, name: bytes, epoch: int, *, drop: bool) -> bool:
        """Drop what is at and below a name, or reset its validation, and say whether that is all done.

        It takes effect at once either way: `get` deals with any entry that `tidy` has not reached yet.
        """
        sweep = self._sweeps.setdefault(name, _Sweep(b""))
        sweep.cursor = sort_key(name)
        if drop:
            sweep.drop_before = epoch
        else:
            sweep.reset_before = epoch
        return self._advance(name, sweep)

    def tidy(self) -> bool:
        """Do a slice of the work that was put off, and say whether any is left."""
        if self._sweeps:
            name = next(iter(self._sweeps))
            self._advance(name, self._sweeps[name])
        else:
            self._evict(self.limit)
        return bool(self._sweeps) or self.size > self.limit

    def _order(self) -> "SortedList[bytes]":
        for position in sorted(self._unsorted):
            self._sorted.add(position)
        self._unsorted.clear()
        return self._sorted

    def _advance(self, name: bytes, sweep: _Sweep) -> bool:
        end = None if name == ROOT else sort_key(name)[:-1] + b"\1"
        positions = list(islice(self._order().irange(sweep.cursor, end, (True, False)), SWEEP_SLICE + 1))
        for position in positions[:SWEEP_SLICE]:
            self._apply(sweep, self._entries[from_key(position[:-4], 0, ROOT), int.from_bytes(position[-4:])])
        if len(positions) > SWEEP_SLICE:
            sweep.cursor = positions[-1]
            return False
        del self._sweeps[name]
        return True

    def _apply(self, sweep: _Sweep, entry: Entry) -> None:
        if entry.epoch < sweep.drop_before or (entry.slot >= PROOF and entry.epoch < sweep.reset_before):
            self.remove(entry)
        elif max(entry.epoch, entry.checked) < sweep.reset_before and entry.security is not UNCHECKED:
            entry.security, entry.error, entry.delegates = UNCHECKED, None, False
            self._on_drop(entry)

    def _evict(self, target: int) -> None:
        """At most a slice at a time, so that a lowered limit does not stall the resolver."""
        spared = 0
        for _ in range(SWEEP_SLICE):
            if self.size <= target:
                return
            key, entry = next(iter(self._entries.items()))
            if entry.used and spared < _MAX_SPARED:
                entry.used = False
                self._entries.move_to_end(key)
                spared += 1
            else:
                self.remove(entry)
                self.evictions += 1
