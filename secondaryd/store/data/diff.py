"""The difference between two versions of a zone, gathered node by node."""

import time
from collections.abc import Callable, Iterable

from secondaryd.content.change import MAX_NODES, Change, NodeChange
from secondaryd.store.data import node
from secondaryd.store.data.collector import Collector
from secondaryd.store.data.keys import ID_SIZE, NAMES, name_of
from secondaryd.wire.constants import RRSIG, SOA
from secondaryd.wire.dnssec import is_current
from secondaryd.wire.name import parent
from secondaryd.wire.record import Record

MAX_CHANGE_BYTES = 8 << 20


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

    def note(self, key: bytes, before: bytes, after: bytes) -> tuple[list[Record], list[Record]]:
        """Take one node's two forms, and return the records removed and added, the zone's SOA aside."""
        name = name_of(key, self.origin)
        old, new = node.entries(before), node.entries(after)
        removed, added = _only_in(old, new, name), _only_in(new, old, name)
        if self.complete and (not before or not after or _matters_to_caches(removed, added)):
            self._keep(name, before, after, key[ID_SIZE] == NAMES)
        if name == self.origin:
            removed, added = ([record for record in side if record.rtype != SOA] for side in (removed, added))
        self.differs = self.differs or bool(removed or added)
        return removed, added

    def _keep(self, name: bytes, before: bytes, after: bytes, is_name: bool) -> None:
        _, old, new = self._nodes.get(name, (name, (), ()))
        self._nodes[name] = NodeChange(name, (*old, *node.records(before, name)), (*new, *node.records(after, name)))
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


def _matters_to_caches(removed: list[Record], added: list[Record]) -> bool:
    """New signatures alone do not, unless those that they replace were not valid."""
    if any(record.rtype != RRSIG for record in removed + added):
        return True
    now = time.time()
    return any(not is_current(old.rdata, now) for old in removed) and any(is_current(new.rdata, now) for new in added)


def _only_in(entries: list[bytes], others: list[bytes], name: bytes) -> list[Record]:
    """How an owner is spelled is no difference (see the example in RFC 1995 §7)."""
    known = {node.content(entry) for entry in others}
    return node.records(b"".join([entry for entry in entries if node.content(entry) not in known]), name)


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
    for key in sorted(before.keys() | after.keys()):
        if before.get(key) != after.get(key):
            difference.note(key, before.get(key, b""), after.get(key, b""))
    apex = bytes(ID_SIZE) + bytes([NAMES])
    old_soa, new_soa = (next(r for r in node.records(side[apex], origin) if r.rtype == SOA) for side in (before, after))
    existed, exists = (_names_in(side, apex, origin).__contains__ for side in (before, after))
    longest = max(record.ttl for stored in before.values() for record in node.records(stored, origin))
    return difference.change(old_soa, new_soa, difference.appeared(existed), difference.vanished(exists), longest)


def _nodes_of(origin: bytes, records: Iterable[Record]) -> dict[bytes, bytes]:
    collector = Collector(0, origin)
    for record in records:
        collector.add(record.owner, record.rtype, record.ttl, record.rdata)
    return {key: node.without_repeats(stored) for key, stored in collector.take()}


def _names_in(nodes: dict[bytes, bytes], prefix: bytes, origin: bytes) -> frozenset[bytes]:
    owners = [name_of(key, origin) for key in nodes if key.startswith(prefix)]
    return _absent_ancestors(owners, origin.__eq__) | {origin}
