"""Incremental edits to a stored generation, held in memory."""

from operator import itemgetter

from secondaryd.content.errors import BrokenHistory
from secondaryd.store.data.collector import check_size
from secondaryd.store.data.digest import of_node
from secondaryd.store.data.keys import NAMES, KeyMaker, tree_of
from secondaryd.store.data.node import count, entries, entry, find_record, identity, next_entry, records
from secondaryd.store.lmdb.cursor import KeyCursor
from secondaryd.wire.constants import SOA
from secondaryd.wire.octets import freeze, paste
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Record
from secondaryd.wire.text import describe

# What one commit may change in place
MAX_NODES = 20_000
MAX_BYTES = 8 << 20
MAX_MEMORY = 32 << 20
_OVERHEAD = 130  # What Python needs for an item of a table, beyond its bytes
_LONGEST_SCAN = 4096  # A longer node is taken apart, so that an edit does not cost its whole length.
_KEY = itemgetter(0)
_MASK = 0xFFFFFFFFFFFFFFFF
_SCRATCH = bytearray(1 << 17)

Edit = tuple[bool, tuple[bytes, int, int, bytes, int]]  # Whether it adds, and a Record or just its fields


class _Run:
    """Records, end to end. Few senders repeat one, so they are indexed only once that is in question."""

    def __init__(self) -> None:
        self.memory = 0
        self._log = bytearray()
        self._size = 0
        self._indexed: set[bytes] = set()

    def append(self, key: bytes, rtype: int, rdata: bytes) -> None:
        log = self._log
        at = self._size
        length = 7 + len(key) + len(rdata)
        if at + length > len(log):
            log.extend(bytes(at // 4 + 4 * length))
        log[at] = length >> 16
        log[at + 1] = length >> 8 & 0xFF
        log[at + 2] = length & 0xFF
        log[at + 3] = len(key) >> 8
        log[at + 4] = len(key) & 0xFF
        log[at + 5] = rtype >> 8
        log[at + 6] = rtype & 0xFF
        self._size = paste(log, paste(log, at + 7, key, 0, len(key)), rdata, 0, len(rdata))
        self.memory += length

    def ends_in_a_repeat(self) -> bool:
        is_repeat = False
        at = 0
        while at < self._size:
            end = at + int.from_bytes(self._log[at : at + 3])
            record = freeze(self._log, at, end)
            is_repeat = record in self._indexed
            self._indexed.add(record)
            self.memory += _OVERHEAD
            at = end
        self._size = 0
        return is_repeat


class Patch:
    """Records are matched as DNS compares them: TTL and letter case do not count.

    An edit may be repeated. Otherwise one that changes nothing shows that the sender's copy differs from ours.
    Damage can make its methods raise IndexError or ValueError.
    """

    def __init__(self, generation: int, origin: bytes) -> None:
        self.longest_ttl = 0
        self._origin = origin
        self._keys = KeyMaker(generation, origin)
        self._before: dict[bytes, bytes] | None = {}  # Only while it fits in place
        self._after: dict[bytes, bytes] = {}
        self._long_nodes: dict[bytes, dict[bytes, bytes]] = {}  # Entries by identity. They stand in for `_after`.
        self._is_adding = False
        self._run = _Run()  # The edits since it last turned from removing to adding, or back
        self._size = 0
        self._memory = 0
        self._read_records = 0
        self._read_size = 0
        self._read_digest = 0

    def fits_in_place(self) -> bool:
        return self._before is not None

    def is_full(self) -> bool:
        return bool(self._memory + self._run.memory > MAX_MEMORY)

    def replaced(self) -> tuple[int, int, int]:
        """The records, bytes and digest of the stored nodes that it has read, and that `nodes` replaces."""
        return self._read_records, self._read_size, self._read_digest

    def apply(self, cursor: KeyCursor, edits: list[Edit]) -> None:
        """Add (True) and remove (False) records. Raises BrokenHistory."""
        for adds, record in edits:
            self._edit(cursor, adds, record[0], record[1], record[2], record[3])
        if len(self._after) > MAX_NODES or self._size > MAX_BYTES:
            self._before = None

    def set_soa(self, cursor: KeyCursor, soa: Record) -> None:
        key = self._keys.key(NAMES, self._origin)
        self._open(cursor, key)
        removals = [(False, record) for record in records(self._node(key), self._origin) if record.rtype == SOA]
        self.apply(cursor, [*removals, (True, soa)])

    def _edit(self, cursor: KeyCursor, adds: bool, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        key = self._keys.key(tree_of(rtype, rdata), owner)
        added = entry(owner, rtype, ttl, rdata) if adds else b""
        was_there = self._replace(key, self._open(cursor, key), rtype, rdata, added)
        if adds != self._is_adding:
            self._is_adding = adds
            self._run = _Run()
        self._run.append(key, rtype, canonical(rtype, rdata))
        if was_there == adds and not self._run.ends_in_a_repeat():
            what = "adds a record that we already have" if adds else "removes a record that we do not have"
            raise BrokenHistory(f"the IXFR {what}, at {describe(owner, rtype)}")
        self._size += 9 + len(rdata)
        if adds:
            self.longest_ttl = max(self.longest_ttl, ttl)

    def _open(self, cursor: KeyCursor, key: bytes) -> bytes:
        node = self._after.get(key)
        if node is None:
            node = self._after[key] = cursor.get(key) or b""
            if self._before is not None:
                self._before[key] = node
            self._size += len(node)
            self._memory += _OVERHEAD + len(key) + len(node)
            if node:
                self._read_records += count(node)
                self._read_size += len(key) + len(node)
                self._read_digest = self._read_digest + of_node(key, node, self._origin) & _MASK
        return node

    def _replace(self, key: bytes, node: bytes, rtype: int, rdata: bytes, added: bytes) -> bool:
        """Put `added`, an entry or nothing, in the place of a record. Returns whether the record was there."""
        if len(node) > _LONGEST_SCAN:
            return self._replace_in_long(key, node, identity(entry(b"", rtype, 0, rdata)), added)
        start = find_record(node, rtype, rdata)
        if start < 0:
            edited = node + added
        else:
            size = paste(_SCRATCH, paste(_SCRATCH, 0, node, 0, start), added, 0, len(added))
            edited = freeze(_SCRATCH, 0, paste(_SCRATCH, size, node, next_entry(node, start), len(node)))
        self._after[key] = edited
        self._memory += len(edited) - len(node)
        return start >= 0

    def _replace_in_long(self, key: bytes, node: bytes, wanted: bytes, added: bytes) -> bool:
        if key not in self._long_nodes:
            self._long_nodes[key] = {identity(one): one for one in entries(node)}
            self._memory += 2 * len(node) + _OVERHEAD * count(node)
        held = self._long_nodes[key]
        was_there = wanted in held
        if added:
            held[wanted] = added
            self._memory += 2 * len(added) + _OVERHEAD
        elif was_there:
            del held[wanted]
        return was_there

    def _node(self, key: bytes) -> bytes:
        return b"".join(self._long_nodes[key].values()) if key in self._long_nodes else self._after[key]

    def nodes(self) -> list[tuple[bytes, bytes]]:
        """Each key that was edited, with its node as it is now, in order. An empty node is to be deleted."""
        rows = list(self._after.items())
        if self._long_nodes:
            rows = [(key, self._node(key)) for key, _ in rows]
        for key, node in rows:
            check_size(key, node, self._origin)
        rows.sort(key=_KEY)
        return rows

    def changes(self) -> list[tuple[bytes, bytes, bytes]]:
        """If it fits in place: each key whose node has changed, with the node before and after, in order."""
        before = self._before
        assert before is not None
        return [(key, before[key], node) for key, node in self.nodes() if node != before[key]]
