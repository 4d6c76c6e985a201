"""Walks a generation of a zone beside another, or beside the nodes that are to replace some of its own.

Damage can make these raise IndexError or ValueError.
"""

from secondaryd.store.data.digest import of_node
from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.node import type_at
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.octets import cut, freeze, paste, same

_BYTES_AT_ONCE = 64 << 10
_ROWS_AT_ONCE = 512
_KEY_START = ID_SIZE
_MASK = 0xFFFFFFFFFFFFFFFF
_SCRATCH = bytearray(512)


class Walk:
    """A place among the rows of a generation that nothing is writing to. No view stays open between calls."""

    def __init__(self, database: Database, generation: int) -> None:
        self.is_over = False
        self._database = database
        self._prefix = self._following = id_prefix(generation)
        self._rows = b""  # As `KeyCursor.rows` gives them
        self._key_at = self._node_at = self._end = 0
        self.advance()

    def advance(self) -> None:
        if self._end == len(self._rows):
            self._read_more()
        if not self.is_over:
            at = self._end
            self._key_at = at + 6
            self._node_at = self._key_at + type_at(self._rows, at)
            self._end = self._node_at + (type_at(self._rows, at + 2) << 16 | type_at(self._rows, at + 4))

    def _read_more(self) -> None:
        start = self._following
        self._rows = b""
        self._end = 0
        if start:
            with self._database.read() as txn:
                self._rows, self._following = txn.key_cursor("nodes").rows(start, self._prefix, _BYTES_AT_ONCE)
            if b"" < self._following <= start:
                raise ValueError("the names are out of order")
        self.is_over = not self._rows

    def key_under(self, prefix: bytes) -> bytes:
        """The row's key, in the generation with that `id_prefix`."""
        return _key_under(prefix, self._rows, self._key_at, self._node_at)

    def node(self) -> bytes:
        return cut(self._rows, self._node_at, self._end)

    def order(self, data: bytes, start: int, end: int) -> int:
        """Negative, zero or positive, as the row's key is before, at or after `data[start:end]` in any generation."""
        rows = self._rows
        length = self._node_at - self._key_at
        for i in range(_KEY_START, min(length, end - start)):
            ours = rows[self._key_at + i]
            theirs = data[start + i]
            if ours != theirs:
                return ours - theirs
        return length - (end - start)

    def has_node_of(self, other: "Walk") -> bool:
        if self._end - self._node_at != other._end - other._node_at:
            return False
        return same(self._rows, self._node_at, other._rows, other._node_at, other._end)


def _key_under(prefix: bytes, data: bytes, start: int, end: int) -> bytes:
    size = paste(_SCRATCH, paste(_SCRATCH, 0, prefix, 0, _KEY_START), data, start + _KEY_START, end)
    return freeze(_SCRATCH, 0, size)


def next_differences(old: Walk, new: Walk) -> list[tuple[bytes, bytes, bytes]]:
    """Of the next few keys, those whose nodes differ, with both forms. Call it until both walks are over."""
    found: list[tuple[bytes, bytes, bytes]] = []
    rows = size = 0
    while rows < _ROWS_AT_ONCE and size < _BYTES_AT_ONCE and not (old.is_over and new.is_over):
        if old.is_over:
            order = 1
        elif new.is_over:
            order = -1
        else:
            order = old.order(new._rows, new._key_at, new._node_at)
        side = old if order < 0 else new
        if order or not old.has_node_of(new):
            before = old.node() if order <= 0 else b""
            after = new.node() if order >= 0 else b""
            found.append((side.key_under(new._prefix), before, after))
        rows += 1
        size += side._end - side._node_at
        if order <= 0:
            old.advance()
        if order >= 0:
            new.advance()
    return found


class Merge:
    """The rows of a new generation: those of `base`, with `nodes` in the place of some. An empty node deletes.

    `kept_digest` is that of the rows which have been taken from `base`.
    """

    def __init__(self, base: Walk, nodes: list[tuple[bytes, bytes]], generation: int, origin: bytes) -> None:
        self.kept_digest = 0
        self._base = base
        self._nodes = nodes
        self._done = 0
        self._prefix = id_prefix(generation)
        self._origin = origin

    def is_over(self) -> bool:
        return self._base.is_over and self._done == len(self._nodes)

    def take(self, rows: list[tuple[bytes, bytes]]) -> int:
        """Append the next few rows, and return their size."""
        base = self._base
        steps = size = 0
        while steps < _ROWS_AT_ONCE and size < _BYTES_AT_ONCE and not self.is_over():
            order = -1
            if self._done < len(self._nodes):
                key, node = self._nodes[self._done]
                order = 1 if base.is_over else base.order(key, 0, len(key))
            if order < 0:
                key = base.key_under(self._prefix)
                node = base.node()
                self.kept_digest = self.kept_digest + of_node(key, node, self._origin) & _MASK
            else:
                key = _key_under(self._prefix, key, 0, len(key))
                self._done += 1
            if order <= 0:
                base.advance()
            if node:
                rows.append((key, node))
                size += len(key) + len(node)
            steps += 1
        return size
