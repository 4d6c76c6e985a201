# cython: wraparound=False
"""Turns a stream of records into nodes, and merges those into a generation."""

import lmdb

from secondaryd.content.errors import LimitExceeded
from secondaryd.store.data.digest import of_node, of_rows
from secondaryd.store.data.keys import KeyMaker, name_of, tree_of
from secondaryd.store.data.node import MAX_NODE, count, spelling, type_at, without_repeats, write_entry
from secondaryd.store.data.rows import in_key_order, packed, surveyed, unpacked
from secondaryd.wire.constants import NSEC3, RRSIG
from secondaryd.wire.name import name_end
from secondaryd.wire.octets import cut, freeze, move, paste, same
from secondaryd.wire.text import name_to_text

_MASK = 0xFFFFFFFFFFFFFFFF
_ROW_HEAD = 6
_ENTRY_HEAD = 9


class Collector:
    """Holds records until they are taken as packed rows. They may come in any order; by owner is quickest.

    `pending` is the size of those rows.
    """

    def __init__(self, generation: int, origin: bytes) -> None:
        self.pending = 0
        self.longest_ttl = 0
        self._keys = KeyMaker(generation, origin)
        self._buffer = bytearray(1024)
        self._in_order = True
        self._owner = b""  # This and the rest describe the last row, which is still open.
        self._spelled = b""
        self._tree = 0
        self._key = b""
        self._row_at = 0

    def add(self, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        self._add(owner, tree_of(rtype, rdata), rtype, ttl, rdata, 0, len(rdata))

    def add_edit(self, turn: int, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        """The two entries of one edit in a patch's log."""
        tree = tree_of(rtype, rdata)
        self._add(owner, tree, 0, turn, rdata, 0, 0)
        self._add(owner, tree, rtype, ttl, rdata, 0, len(rdata))

    def add_wire(self, records: bytes) -> None:
        """Take records that lie end to end, each as `Record.to_wire` gives it."""
        owner = b""
        at = 0
        while at < len(records):
            if not (owner and same(records, at, owner, 0, len(owner))):
                owner = cut(records, at, name_end(records, at, len(records)))
            at += len(owner)
            rtype = type_at(records, at)
            ttl = type_at(records, at + 4)
            ttl = ttl << 16 | type_at(records, at + 6)
            start = at + 10
            at = start + type_at(records, at + 8)
            tree = tree_of(rtype, cut(records, start, at) if rtype in (RRSIG, NSEC3) else b"")
            self._add(owner, tree, rtype, ttl, records, start, at)

    def _add(self, owner: bytes, tree: int, rtype: int, ttl: int, data: bytes, start: int, end: int) -> None:
        if tree != self._tree or (owner is not self._owner and owner != self._owner):
            self._open_row(owner, tree)
        self._reserve(_ENTRY_HEAD + end - start + len(self._spelled))
        self.pending = write_entry(self._buffer, self.pending, self._spelled, rtype, ttl, data, start, end)
        self.longest_ttl = max(self.longest_ttl, ttl)

    def _reserve(self, size: int) -> None:
        if self.pending + size > len(self._buffer):
            self._buffer.extend(bytes(self.pending // 2 + size))

    def _open_row(self, owner: bytes, tree: int) -> None:
        self._write_row_head()
        key = self._keys.key(tree, owner)
        self._in_order = self._in_order and key > self._key
        self._owner = owner
        self._spelled = spelling(owner)
        self._tree = tree
        self._key = key
        self._row_at = self.pending
        self._reserve(_ROW_HEAD + len(key))
        self.pending = paste(self._buffer, self._row_at + _ROW_HEAD, key, 0, len(key))

    def _write_row_head(self) -> None:
        if self.pending:
            buffer = self._buffer
            at = self._row_at
            node_size = self.pending - at - _ROW_HEAD - len(self._key)
            buffer[at] = len(self._key) >> 8
            buffer[at + 1] = len(self._key) & 0xFF
            for i in range(4):
                buffer[at + 2 + i] = node_size >> 24 - 8 * i & 0xFF

    def take(self) -> bytes:
        """The rows so far, in key order, each key once."""
        self._write_row_head()
        self._owner = b""
        self._key = b""
        return self._take_until(self.pending)

    def take_settled(self) -> bytes:
        """As `take`, but if there are several rows it keeps the last, since more of its records may come."""
        return self._take_until(self._row_at) if self._row_at else self.take()

    def _take_until(self, end: int) -> bytes:
        rows = freeze(self._buffer, 0, end)
        if not self._in_order:
            rows = in_key_order(rows)
        self.pending = move(self._buffer, 0, self._buffer, end, self.pending)
        self._row_at = 0
        self._in_order = True
        return rows


def check_size(key: bytes, node: bytes, origin: bytes) -> None:
    if len(node) > MAX_NODE:
        kind = f"more than {MAX_NODE >> 20} MiB of records at"
        raise LimitExceeded(f"{kind} {name_to_text(name_of(key, origin))}", f"{kind} one name")


def tidied(rows: bytes, origin: bytes) -> tuple[bytes, bytes, tuple[int, int, int]]:
    """The rows without repeated records, their last key, and their records, bytes and digest."""
    records, size, last_key, doubtful = surveyed(rows)
    has_repeats = False
    for key, found in doubtful:  # Every long node is among them.
        node = without_repeats(found)
        check_size(key, node, origin)
        has_repeats = has_repeats or len(node) < len(found)
    if has_repeats:
        rows = packed([(row[0], without_repeats(row[1])) for row in unpacked(rows)])
        records, size, _, _ = surveyed(rows)
    return rows, last_key, (records, size, of_rows(rows, origin))


def merge_into(
    cursor: "lmdb.Cursor[bytes]", rows: bytes, origin: bytes, budget: int
) -> tuple[bytes, bytes, tuple[int, int, int]]:
    """Add rows, in key order, to those stored, stopping once `budget` bytes of stored nodes have been read back.

    Returns the rows that are left, the last key that was done, and what was added to the records, bytes and digest.
    """
    done = records = size = digest = 0
    put = cursor.put
    last = cursor.key() if cursor.last() else b""
    beyond = []  # They go after all that is stored, in one call.
    key = b""
    for key, node in unpacked(rows):
        done += _ROW_HEAD + len(key) + len(node)
        node = without_repeats(node)
        check_size(key, node, origin)
        if key > last:
            beyond.append((key, node))
        elif not put(key, node, True, False):
            stored = cursor.get(key) or b""
            budget -= len(stored)
            records -= count(stored)
            digest = digest - of_node(key, stored, origin) & _MASK
            size -= len(key) + len(stored)
            node = without_repeats(stored + node)
            check_size(key, node, origin)
            put(key, node)
        records += count(node)
        digest = digest + of_node(key, node, origin) & _MASK
        size += len(key) + len(node)
        if budget <= 0:
            break
    _, added = cursor.putmulti(beyond, True, False, True)
    assert added == len(beyond), "the nodes are out of order"
    return rows[done:], key, (records, size, digest)
