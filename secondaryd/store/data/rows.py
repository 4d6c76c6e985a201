"""Keys and nodes that lie end to end, as `KeyCursor.rows` gives them. A large zone would cost far more as objects.

The keys that are sorted together must be of one generation. `rows.pyx` takes the place of this module.
"""

import heapq
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

from secondaryd.store.data.node import entries, may_repeat
from secondaryd.store.lmdb.cursor import ROW_HEAD

_KEY = itemgetter(0)


def packed(nodes: list[tuple[bytes, bytes]]) -> bytes:
    return b"".join([ROW_HEAD.pack(len(key), len(node)) + key + node for key, node in nodes])


def unpacked(rows: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Raises ValueError if the last row is cut short."""
    at = 0
    while at < len(rows):
        key_size, node_size = ROW_HEAD.unpack(rows[at : at + ROW_HEAD.size].ljust(ROW_HEAD.size))
        node_at = at + ROW_HEAD.size + key_size
        at = node_at + node_size
        if at > len(rows):
            raise ValueError("a row is cut short")
        yield rows[node_at - key_size : node_at], rows[node_at:at]


def surveyed(rows: bytes) -> tuple[int, int, bytes, list[tuple[bytes, bytes]]]:
    """Their records, their bytes of keys and nodes, their last key, and the rows whose nodes `may_repeat` a record.

    Raises IndexError or ValueError if a node is cut short.
    """
    nodes = list(unpacked(rows))
    records = sum(len(entries(node)) for _, node in nodes)
    last_key = nodes[-1][0] if nodes else b""
    return records, len(rows) - ROW_HEAD.size * len(nodes), last_key, [row for row in nodes if may_repeat(row[1])]


def in_key_order(rows: bytes) -> bytes:
    """Rows with the same key become one, with their nodes in the order in which they came."""
    return packed(list(_joined(sorted(unpacked(rows), key=_KEY))))


class Merger:
    """Gives what `in_key_order` would make of some runs, each of which is in key order already."""

    def __init__(self, runs: list[bytes]) -> None:
        self._nodes = _joined(heapq.merge(*map(unpacked, runs), key=_KEY))

    def take(self, size: int) -> bytes:
        """The next rows, until they fill `size` bytes."""
        nodes = []
        while size > 0 and (row := next(self._nodes, None)):
            nodes.append(row)
            size -= ROW_HEAD.size + len(row[0]) + len(row[1])
        return packed(nodes)


def _joined(nodes: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    for key, rows in groupby(nodes, _KEY):
        yield key, b"".join([node for _, node in rows])
