# cython: wraparound=False
"""Walks a generation of a zone beside another, or beside the edits to some of its names.

Damage can make these raise IndexError or ValueError.
"""

from collections.abc import Iterator

from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.plain_differences import compare_plain
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.octets import cut, freeze, paste, same

_BYTES_AT_ONCE = 64 << 10
_BYTES_READ = 256 << 10
_ROWS_AT_ONCE = 512
_ROW_HEAD = 6
_KEY_START = ID_SIZE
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
            self._node_at = self._key_at + _u16(self._rows, at)
            self._end = self._node_at + (_u16(self._rows, at + 2) << 16 | _u16(self._rows, at + 4))

    def move_to(self, at: int) -> None:
        """To the row that begins there in the present piece, or from its end to the next piece."""
        self._end = at
        self.advance()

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


def next_plain_differences(old: Walk, new: Walk, origin: bytes) -> tuple[list[bytes], list[bytes]] | None:
    """The records that the next few keys lose and gain, in wire format. None if those need `next_differences`."""
    if old.is_over or new.is_over:
        return None
    lost: list[bytes] = []
    gained: list[bytes] = []
    start = old._key_at - _ROW_HEAD, new._key_at - _ROW_HEAD
    end = compare_plain(old._rows, start[0], new._rows, start[1], origin, lost, gained)
    if end == start:
        return None
    old.move_to(end[0])
    new.move_to(end[1])
    return lost, gained


class Merge:
    """Makes the rows of a new generation from those of `base`. At each key of `edits`, the caller gives the node."""

    def __init__(self, base: Walk, edits: Walk, generation: int) -> None:
        self._base = base
        self._edits = edits
        self._prefix = id_prefix(generation)
        self._buffer = bytearray()
        self._size = 0
        self._work = 0  # Bytes of both walks that have been passed since the last `take`
        self._is_stored = False

    def is_over(self) -> bool:
        return self._base.is_over and self._edits.is_over

    def reach_edit(self) -> bool:
        """Copy the rows before the next edited key. Returns False if it is time to `take` them first."""
        base = self._base
        while self._work < _BYTES_AT_ONCE and not self.is_over():
            order = base.order(self._edits)
            if order >= 0:
                self._is_stored = order == 0
                return True
            self._write(base, base._rows, base._node_at, base._end)
            self._pass(base)
        return False

    def key(self) -> bytes:
        return self._edits.key_under(self._prefix)

    def stored(self) -> bytes:
        """The node that `base` has at the edited key, which is empty if it has none."""
        return self._base.node() if self._is_stored else b""

    def edit(self) -> bytes:
        return self._edits.node()

    def replace(self, node: bytes) -> None:
        """Give the edited key this node, and move on. An empty one deletes."""
        if node:
            self._write(self._edits, node, 0, len(node))
        self._pass(self._edits)
        if self._is_stored:
            self._pass(self._base)

    def take(self) -> bytes:
        """The rows so far, packed."""
        rows = freeze(self._buffer, 0, self._size)
        self._size = self._work = 0
        return rows

    def _pass(self, walk: Walk) -> None:
        self._work += walk._end - walk._key_at + _ROW_HEAD
        walk.advance()

    def _write(self, walk: Walk, node: bytes, start: int, end: int) -> None:
        """A row with the walk's key, and `node[start:end]`."""
        if walk._node_at - walk._key_at <= _KEY_START:
            raise ValueError("a key is malformed")
        buffer = self._buffer
        at = self._size
        size = _ROW_HEAD + walk._node_at - walk._key_at + end - start
        if at + size > len(buffer):
            buffer.extend(bytes(at + size))
        node_at = paste(buffer, at, walk._rows, walk._key_at - _ROW_HEAD, walk._node_at)
        for i in range(4):
            buffer[at + 2 + i] = end - start >> 24 - 8 * i & 0xFF
        paste(buffer, at + _ROW_HEAD, self._prefix, 0, _KEY_START)
        self._size = paste(buffer, node_at, node, start, end)


def _u16(rows: bytes, at: int) -> int:
    return rows[at] << 8 | rows[at + 1]
