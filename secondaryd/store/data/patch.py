# cython: wraparound=False
"""Incremental edits, held in memory until they are applied to a stored generation, name by name in key order.

The edits at one name are its *log*. That has the form of a node, with two entries for each edit. The second is the
record. The first has the edit's *turn* for a TTL: how often the sender had changed between removing and adding.
"""

from collections.abc import Generator, Iterator
from functools import partial
from itertools import chain, islice
from typing import TypeVar

from secondaryd.content.errors import BrokenHistory
from secondaryd.store.data.collector import Collector, check_size
from secondaryd.store.data.compare import Merge, Walk
from secondaryd.store.data.digest import of_node
from secondaryd.store.data.keys import name_of
from secondaryd.store.data.node import (
    MAX_NODE,
    count,
    entries,
    find_record,
    identity,
    next_entry,
    owner_at,
    rdata_at,
    ttl_at,
    type_at,
)
from secondaryd.store.data.rows import Merger, unpacked
from secondaryd.store.lmdb.cursor import KeyCursor
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.constants import SOA
from secondaryd.wire.octets import cut, freeze, paste
from secondaryd.wire.record import Record
from secondaryd.wire.text import describe

# What one commit may change in place
MAX_NODES = 20_000
MAX_BYTES = 8 << 20
MAX_MEMORY = 32 << 20
_RUN_BYTES = 512 << 10
_BYTES_AT_ONCE = 64 << 10
_EDITS_AT_ONCE = 1000
_LONGEST_SCAN = 4096  # A longer node is taken apart, so that an edit does not cost its whole length.
_MOST_ENTRIES = MAX_NODE // 4  # Far more than any node can hold
_NEW_SOA = 0xFFFFFFFF  # The turn of an SOA record, which replaces whichever is there
_MASK = 0xFFFFFFFFFFFFFFFF
_SCRATCH = bytearray(_LONGEST_SCAN)

Pause = TypeVar("Pause")
Edit = tuple[bool, tuple[bytes, int, int, bytes, int]]  # Whether it adds, and a Record or just its fields
Changes = list[tuple[bytes, bytes, bytes]]  # Keys in order, each with its node before and after. Empty is absent.
_NO_CHANGES: Changes = []


class Patch:
    """Records are matched as DNS compares them: TTL and letter case do not count.

    An edit may be repeated within its turn. Otherwise one that changes nothing shows that the sender's copy differs
    from ours.
    """

    def __init__(self, generation: int, origin: bytes) -> None:
        self.longest_ttl = 0
        self._origin = origin
        self._collector = Collector(generation, origin)
        self._runs: list[bytes] = []
        self._size = 0  # Of the runs
        self._turn = 0  # Even while removing

    def is_full(self) -> bool:
        return bool(self._size + self._collector.pending > MAX_MEMORY)

    def add(self, edits: list[Edit]) -> None:
        """They add (True) and remove (False) records."""
        for adds, record in edits:
            self.add_one(adds, record[0], record[1], record[2], record[3])

    def add_one(self, adds: bool, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        if adds != self._turn % 2:
            self._turn += 1
        self._collector.add_edit(self._turn, owner, rtype, ttl, rdata)
        if adds:
            self.longest_ttl = max(self.longest_ttl, ttl)
        if self._collector.pending >= _RUN_BYTES:
            self._close_run()

    def set_soa(self, soa: Record) -> None:
        self._collector.add_edit(_NEW_SOA, soa.owner, SOA, soa.ttl, soa.rdata)
        self.longest_ttl = max(self.longest_ttl, soa.ttl)

    def _close_run(self) -> None:
        self._size += self._collector.pending
        self._runs.append(self._collector.take())

    def _packed_logs(self) -> Iterator[bytes]:
        self._close_run()
        return iter(partial(Merger(self._runs).take, _BYTES_AT_ONCE), b"")

    def _logs(self) -> Iterator[tuple[bytes, bytes]]:
        return chain.from_iterable(map(unpacked, self._packed_logs()))

    def has_few_names(self) -> bool:
        is_short = self._size + self._collector.pending <= MAX_NODES
        return is_short or next(islice(self._logs(), MAX_NODES, None), None) is None

    def changes(self, database: Database) -> Iterator[Changes]:
        """Each list, even an empty one, is a little work. No view stays open between them.

        Raises BrokenHistory. Damage can make it raise IndexError or ValueError.
        """
        logs = self._logs()
        for first in logs:
            with database.read() as txn:
                found = _next_with_nodes(txn.key_cursor("nodes"), chain([first], logs))
            changes = []
            for key, before, log in found:
                after = _edited_quickly(before, log)
                if after is None:
                    after = yield from _edited(key, before, log, self._origin, _NO_CHANGES)
                if after != before:
                    changes.append((key, before, after))
            yield changes

    def applied_to(self, stored: Iterator[bytes], generation: int) -> Iterator[bytes]:
        """All the rows of a new generation, given all those of the old. Otherwise it is like `changes`."""
        merge = Merge(Walk(stored), Walk(self._packed_logs()), generation)
        while not merge.is_over():
            if _merge_quickly(merge):
                node = yield from _edited(merge.key(), merge.stored(), merge.edit(), self._origin, b"")
                merge.replace(node)
            yield merge.take()


def _merge_quickly(merge: Merge) -> bool:
    """Returns whether it has stopped at a key that needs `_edited`."""
    while merge.reach_edit():
        node = _edited_quickly(merge.stored(), merge.edit())
        if node is None:
            return True
        merge.replace(node)
    return False


def _next_with_nodes(cursor: KeyCursor, logs: Iterator[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes, bytes]]:
    """A few keys, each with its stored node and its log."""
    found = []
    size = 0
    for key, log in logs:
        node = cursor.get(key) or b""
        found.append((key, node, log))
        size += len(node) + len(log)
        if size >= _BYTES_AT_ONCE:
            break
    return found


def _edited(key: bytes, node: bytes, log: bytes, origin: bytes, pause: Pause) -> Generator[Pause, None, bytes]:
    """Returns the node as the log leaves it. It yields nothing but `pause`."""
    of_node(key, node, origin)  # If it is malformed, that is not the sender's fault.
    held = {identity(one): one for one in entries(node)}
    in_turn: set[bytes] = set()
    turn = at = edits = 0
    while at < len(log):
        if ttl_at(log, at) != turn:
            turn = ttl_at(log, at)
            in_turn.clear()
        start = next_entry(log, at)
        at = next_entry(log, start)
        one = cut(log, start, at)
        wanted = identity(one)
        adds = turn % 2 == 1
        if turn == _NEW_SOA:
            held = {known: other for known, other in held.items() if type_at(other, 0) != SOA}
        elif (wanted in held) == adds and wanted not in in_turn:
            refuse_edit(adds, describe(owner_at(one, 0, name_of(key, origin)), type_at(one, 0)))
        in_turn.add(wanted)
        if adds:
            held[wanted] = one
        else:
            held.pop(wanted, None)
        edits += 1
        if len(held) > _MOST_ENTRIES:
            break
        if edits % _EDITS_AT_ONCE == 0:
            yield pause
    node = b"".join(held.values())
    check_size(key, node, origin)
    return node


def refuse_edit(adds: bool, where: str) -> None:
    what = "adds a record that we already have" if adds else "removes a record that we do not have"
    raise BrokenHistory(f"the IXFR {what}, at {where}")


def _edited_quickly(node: bytes, log: bytes) -> bytes | None:
    """As `_edited`, if both are short and each edit plainly adds or removes a record; otherwise None."""
    if len(node) + len(log) > _LONGEST_SCAN:
        return None
    at = 0
    while at < len(log):
        turn = ttl_at(log, at)
        start = next_entry(log, at)
        at = next_entry(log, start)
        found = find_record(node, type_at(log, start), rdata_at(log, start))
        if turn == _NEW_SOA or (found >= 0) == (turn % 2 == 1):
            return None
        if found < 0:
            size = paste(_SCRATCH, paste(_SCRATCH, 0, node, 0, len(node)), log, start, at)
        else:
            size = paste(_SCRATCH, paste(_SCRATCH, 0, node, 0, found), node, next_entry(node, found), len(node))
        node = freeze(_SCRATCH, 0, size)
    return node


def tally_of(changes: Changes, origin: bytes) -> tuple[int, int, int]:
    """What they add to a generation's records, bytes and digest."""
    records = size = gained = lost = 0
    for key, before, after in changes:
        if before:
            records -= count(before)
            size -= len(key) + len(before)
            lost = lost + of_node(key, before, origin) & _MASK
        if after:
            records += count(after)
            size += len(key) + len(after)
            gained = gained + of_node(key, after, origin) & _MASK
    return records, size, gained - lost & _MASK
