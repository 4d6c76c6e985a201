# cython: wraparound=False
"""Walks a generation of a zone beside another, or beside the nodes that are to replace some of its own.

Damage can make these raise IndexError or ValueError.
"""

from collections.abc import Iterator

from secondaryd.store.data.digest import of_row
from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.node import type_at
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.octets import cut, freeze, paste, same

_BYTES_AT_ONCE = 64 << 10
_BYTES_READ = 256 << 10
_ROWS_AT_ONCE = 512
_ROW_HEAD = 6
_KEY_START = ID_SIZE
_MASK = 0xFFFFFFFFFFFFFFFF
_SCRATCH = bytearray(512)


def stored_rows(database: Database, generation: int) -> Iterator[bytes]:
    """Of a generation that nothing is writing to. No view stays open between them."""
    prefix = start = id_prefix(generation)
    while start:
        with database.read() as txn:
            rows, following = txn.key_cursor("nodes").rows(start, prefix, _BYTES_READ)
        if b"" < following <= start:
            raise ValueError("the names are out of order")
        start = following
        yield rows


class Walk:
    """A place among packed rows, which come in pieces and in key order. An empty piece ends them."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.is_over = False
        self._pieces = pieces
        self._rows = b""
        self._key_at = self._node_at = self._end = 0
        self.advance()

    def advance(self) -> None:
        if self._end == len(self._rows):
            self._rows = next(self._pieces, b"")
            self._end = 0
            self.is_over = not self._rows
        if not self.is_over:
            at = self._end
            self._key_at = at + _ROW_HEAD
            self._node_at = self._key_at + type_at(self._rows, at)
            self._end = self._node_at + (type_at(self._rows, at + 2) << 16 | type_at(self._rows, at + 4))

    def key_under(self, prefix: bytes) -> bytes:
        """The row's key, in the generation with that `id_prefix`."""
        size = paste(_SCRATCH, 0, prefix, 0, _KEY_START)
        return freeze(_SCRATCH, 0, paste(_SCRATCH, size, self._rows, self._key_at + _KEY_START, self._node_at))

    def node(self) -> bytes:
        return cut(self._rows, self._node_at, self._end)

    def order(self, other: "Walk") -> int:
        """Negative, zero or positive, as the key is before, at or after the other's, whatever their generations."""
        if self.is_over or other.is_over:
            return self.is_over - other.is_over
        our_rows = self._rows
        their_rows = other._rows
        our_length = self._node_at - self._key_at
        their_length = other._node_at - other._key_at
        for i in range(_KEY_START, min(our_length, their_length)):
            ours = our_rows[self._key_at + i]
            theirs = their_rows[other._key_at + i]
            if ours != theirs:
                return ours - theirs
        return our_length - their_length

    def has_node_of(self, other: "Walk") -> bool:
        if self._end - self._node_at != other._end - other._node_at:
            return False
        return same(self._rows, self._node_at, other._rows, other._node_at, other._end)


def next_differences(old: Walk, new: Walk, prefix: bytes) -> list[tuple[bytes, bytes, bytes]]:
    """Of the next few keys, those whose nodes differ, with both forms. Call it until both walks are over.

    The keys are given that `id_prefix`.
    """
    found: list[tuple[bytes, bytes, bytes]] = []
    rows = size = 0
    while rows < _ROWS_AT_ONCE and size < _BYTES_AT_ONCE and not (old.is_over and new.is_over):
        order = old.order(new)
        side = old if order < 0 else new
        if order or not old.has_node_of(new):
            before = old.node() if order <= 0 else b""
            after = new.node() if order >= 0 else b""
            found.append((side.key_under(prefix), before, after))
        rows += 1
        size += side._end - side._node_at
        if order <= 0:
            old.advance()
        if order >= 0:
            new.advance()
    return found


class Merge:
    """The rows of a new generation: those of `base`, with edited rows in the place of some. An empty node deletes.

    `kept_digest` is that of the rows which have been taken from `base`.
    """

    def __init__(self, base: Walk, generation: int, origin: bytes) -> None:
        self.kept_digest = 0
        self._base = base
        self._prefix = id_prefix(generation)
        self._origin = origin
        self._buffer = bytearray()

    def take(self, edited: Walk) -> bytes:
        """The next few rows, packed. It stops at the end of `edited`. If that is over already, it goes on alone."""
        base = self._base
        last = base if edited.is_over else edited
        steps = size = 0
        while steps < _ROWS_AT_ONCE and size < _BYTES_AT_ONCE and not last.is_over:
            order = base.order(edited)
            if order < 0:
                kept = of_row(base._rows, base._key_at, base._node_at, base._end, self._origin)
                self.kept_digest = self.kept_digest + kept & _MASK
                size = self._write(size, base)
            else:
                size = self._write(size, edited)
                edited.advance()
            if order <= 0:
                base.advance()
            steps += 1
        return freeze(self._buffer, 0, size)

    def _write(self, at: int, walk: Walk) -> int:
        """Write its row at `at` in the buffer, and return where that ends."""
        if walk._node_at == walk._end:
            return at
        if walk._node_at - walk._key_at <= _KEY_START:
            raise ValueError("a key is malformed")
        start = walk._key_at - _ROW_HEAD
        if at + walk._end - start > len(self._buffer):
            self._buffer.extend(bytes(at + walk._end - start))
        end = paste(self._buffer, at, walk._rows, start, walk._end)
        paste(self._buffer, at + _ROW_HEAD, self._prefix, 0, _KEY_START)
        return end
