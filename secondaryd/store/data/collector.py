"""Turns a stream of records into nodes, and merges those into a generation."""

from operator import itemgetter

import lmdb

from secondaryd.content.errors import LimitExceeded
from secondaryd.store.data.digest import of_node
from secondaryd.store.data.keys import KeyMaker, name_of, tree_of
from secondaryd.store.data.node import MAX_NODE, count, without_repeats, write_entry
from secondaryd.wire.octets import freeze
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

_KEY = itemgetter(0)
_MASK = 0xFFFFFFFFFFFFFFFF


class Collector:
    """Holds records until they are taken. They may come in any order; by owner is quickest."""

    def __init__(self, generation: int, origin: bytes) -> None:
        self.pending = 0
        self.longest_ttl = 0
        self._keys = KeyMaker(generation, origin)
        self._runs: list[tuple[bytes, bytes]] = []
        self._in_order = True
        self._last_key = b""
        self._owner = b""
        self._tree = 0
        self._buffer = bytearray(512)
        self._size = 0

    def add(self, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        tree = tree_of(rtype, rdata)
        if tree != self._tree or owner != self._owner:
            self._close_run()
            self._owner = owner
            self._tree = tree
        needed = self._size + 9 + len(rdata) + len(owner)
        if needed > len(self._buffer):
            self._buffer.extend(bytes(needed))
        end = write_entry(self._buffer, self._size, owner, rtype, ttl, rdata)
        self.pending += end - self._size
        self._size = end
        self.longest_ttl = max(self.longest_ttl, ttl)

    def add_all(self, records: list[Record]) -> None:
        for record in records:
            self.add(record.owner, record.rtype, record.ttl, record.rdata)

    def _close_run(self) -> None:
        if self._size:
            key = self._keys.key(self._tree, self._owner)
            self._in_order = self._in_order and key > self._last_key
            self._last_key = key
            self._runs.append((key, freeze(self._buffer, 0, self._size)))
            self._size = 0

    def take(self) -> list[tuple[bytes, bytes]]:
        """The nodes so far, in key order, each key once."""
        self._close_run()
        runs = self._runs
        if not self._in_order:
            runs = in_key_order(runs)
        self._runs = []
        self._in_order = True
        self._last_key = b""
        self.pending = 0
        return runs


def in_key_order(runs: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    """Sort them, and make one node of those that have the same key."""
    runs.sort(key=_KEY)
    nodes = []
    start = 0
    for end in range(1, len(runs) + 1):
        if end == len(runs) or runs[end][0] != runs[start][0]:
            if end - start == 1:
                nodes.append(runs[start])
            else:
                nodes.append((runs[start][0], b"".join([run[1] for run in runs[start:end]])))
            start = end
    return nodes


def check_size(key: bytes, node: bytes, origin: bytes) -> None:
    if len(node) > MAX_NODE:
        kind = f"more than {MAX_NODE >> 20} MiB of records at"
        raise LimitExceeded(f"{kind} {name_to_text(name_of(key, origin))}", f"{kind} one name")


def tally_of(nodes: list[tuple[bytes, bytes]], origin: bytes) -> tuple[int, int, int]:
    """Their records, bytes and digest. An empty node is not stored, and counts for nothing."""
    records = size = digest = 0
    for key, node in nodes:
        if node:
            records += count(node)
            size += len(key) + len(node)
            digest = digest + of_node(key, node, origin) & _MASK
    return records, size, digest


def merge_into(
    cursor: "lmdb.Cursor[bytes]", nodes: list[tuple[bytes, bytes]], origin: bytes, budget: int
) -> tuple[int, int, int, int]:
    """Add nodes, in key order, to those stored, stopping once `budget` bytes of stored ones have been read back.

    Returns how many nodes were done, and what they added to the records, the bytes and the digest.
    """
    done = records = size = digest = 0
    put = cursor.put
    last = cursor.key() if cursor.last() else b""
    beyond = []  # They go after all that is stored, in one call.
    for key, node in nodes:
        if budget <= 0:
            break
        done += 1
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
    _, added = cursor.putmulti(beyond, True, False, True)
    assert added == len(beyond), "the nodes are out of order"
    return done, records, size, digest
