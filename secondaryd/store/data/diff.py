# cython: wraparound=False
"""The difference between two versions of a zone, gathered node by node."""

import time
from collections.abc import Callable, Iterable

from secondaryd.content.change import MAX_NODES, Change, NodeChange
from secondaryd.store.data.collector import Collector
from secondaryd.store.data.compare import Walk, next_differences, next_plain_differences
from secondaryd.store.data.keys import ID_SIZE, NAMES, name_of, node_name
from secondaryd.store.data.node import (
    find,
    next_entry,
    only_in,
    rdata_at,
    records,
    type_at,
    without_repeats,
    write_wire,
)
from secondaryd.store.data.rows import unpacked
from secondaryd.wire.constants import RRSIG, SOA
from secondaryd.wire.dnssec import is_current
from secondaryd.wire.name import parent
from secondaryd.wire.record import Record

MAX_CHANGE_BYTES = 8 << 20

Watch = Callable[[list[Record], list[Record]], None]


class Difference:
    """Builds a Change, unless `wanted` is false. `differs` says whether anything but the SOA has changed."""

    def __init__(self, origin: bytes, *, wanted: bool = True) -> None:
        self.origin = origin
        self.differs = False
        self.complete = wanted
        self._nodes: dict[bytes, NodeChange] = {}
        self._size = 0
        self._filled: list[bytes] = []
        self._emptied: list[bytes] = []

    def note(
        self, changes: list[tuple[bytes, bytes, bytes]], watch: Watch | None = None
    ) -> tuple[list[bytes], list[bytes]]:
        """Take keys, each with its node's two forms. Returns the records removed and added, in wire format.

        `watch` is shown them name by name. The zone's SOA is left out.
        """
        lost: list[bytes] = []
        gained: list[bytes] = []
        for key, before, after in changes:
            name = node_name(key, self.origin)
            removed = only_in(before, after)
            added = only_in(after, before)
            if self.complete and (not before or not after or _matters_to_caches(removed, added)):
                self._keep(name, before, after, key[ID_SIZE] == NAMES)
            if len(name) == len(self.origin):
                removed = _without_soa(removed)
                added = _without_soa(added)
            write_wire(lost, removed, name)
            write_wire(gained, added, name)
            if watch:
                watch(records(removed, name), records(added, name))
        self.differs = self.differs or bool(lost or gained)
        return lost, gained

    def note_next(self, old: Walk, new: Walk, prefix: bytes, watch: Watch | None) -> tuple[list[bytes], list[bytes]]:
        """As `note`, for the next few keys of two generations. `prefix` is the new one's `id_prefix`."""
        found = None if self.complete or watch else next_plain_differences(old, new, self.origin)
        if found is None:
            return self.note(next_differences(old, new, prefix), watch)
        self.differs = self.differs or any(found)
        return found

    def _keep(self, name: bytes, before: bytes, after: bytes, is_name: bool) -> None:
        _, old, new = self._nodes.get(name, (name, (), ()))
        self._nodes[name] = NodeChange(name, (*old, *records(before, name)), (*new, *records(after, name)))
        if is_name and not (before and after):
            (self._filled if after else self._emptied).append(name)
        self._size += len(before) + len(after)
        if len(self._nodes) > MAX_NODES or self._size > MAX_CHANGE_BYTES:
            self.complete = False
            self._nodes, self._filled, self._emptied = {}, [], []

    def appeared(self, existed: Callable[[bytes], bool]) -> frozenset[bytes]:
        return _absent_ancestors(self._filled, existed)

    def vanished(self, exists: Callable[[bytes], bool]) -> frozenset[bytes]:
        return _absent_ancestors(self._emptied, exists)

    def change(
        self, old_soa: Record, new_soa: Record, appeared: frozenset[bytes], vanished: frozenset[bytes], longest_ttl: int
    ) -> Change:
        nodes = tuple(self._nodes.values())
        return Change(self.origin, old_soa, new_soa, nodes, appeared, vanished, self.complete, longest_ttl)


def _without_soa(node: bytes) -> bytes:
    at = find(node, SOA, 0)
    return node if at < 0 else node[:at] + _without_soa(node[next_entry(node, at) :])


def _matters_to_caches(removed: bytes, added: bytes) -> bool:
    """New signatures alone do not, unless those that they replace were not valid."""
    if not (_is_all_signatures(removed) and _is_all_signatures(added)):
        return True
    now = time.time()
    return _has_signature(removed, now, current=False) and _has_signature(added, now, current=True)


def _is_all_signatures(node: bytes) -> bool:
    at = 0
    while at < len(node) and type_at(node, at) == RRSIG:
        at = next_entry(node, at)
    return at >= len(node)


def _has_signature(node: bytes, now: float, current: bool) -> bool:
    at = 0
    while at < len(node) and is_current(rdata_at(node, at), now) != current:
        at = next_entry(node, at)
    return at < len(node)


def _absent_ancestors(names: list[bytes], exists: Callable[[bytes], bool]) -> frozenset[bytes]:
    """Those of the names and their ancestors that the other version lacks. The apex is in both."""
    absent: set[bytes] = set()
    for name in names:
        while name not in absent and not exists(name):
            absent.add(name)
            name = parent(name)
    return frozenset(absent)


def change_between(origin: bytes, old: Iterable[Record], new: Iterable[Record]) -> Change:
    """The Change that going from one whole zone to another would commit, worked out in memory."""
    before, after = _nodes_of(origin, old), _nodes_of(origin, new)
    difference = Difference(origin)
    pairs = [(key, before.get(key, b""), after.get(key, b"")) for key in sorted(before.keys() | after.keys())]
    difference.note([(key, was, now) for key, was, now in pairs if was != now])
    apex = bytes(ID_SIZE) + bytes([NAMES])
    old_soa, new_soa = (next(r for r in records(side[apex], origin) if r.rtype == SOA) for side in (before, after))
    existed, exists = (_names_in(side, apex, origin).__contains__ for side in (before, after))
    longest = max(record.ttl for stored in before.values() for record in records(stored, origin))
    return difference.change(old_soa, new_soa, difference.appeared(existed), difference.vanished(exists), longest)


def _nodes_of(origin: bytes, zone: Iterable[Record]) -> dict[bytes, bytes]:
    collector = Collector(0, origin)
    for record in zone:
        collector.add(record.owner, record.rtype, record.ttl, record.rdata)
    return {key: without_repeats(stored) for key, stored in unpacked(collector.take())}


def _names_in(nodes: dict[bytes, bytes], prefix: bytes, origin: bytes) -> frozenset[bytes]:
    owners = [name_of(key, origin) for key in nodes if key.startswith(prefix)]
    return _absent_ancestors(owners, origin.__eq__) | {origin}
