"""Incremental edits to a stored generation, held in memory."""

from collections.abc import Iterator

from secondaryd.content.errors import BrokenHistory
from secondaryd.store.data import node
from secondaryd.store.data.collector import check_size
from secondaryd.store.data.keys import NAMES, KeyMaker, tree_of
from secondaryd.store.lmdb.database import Txn
from secondaryd.wire.constants import SOA
from secondaryd.wire.record import Record
from secondaryd.wire.text import describe

MAX_NODES = 20_000
MAX_BYTES = 8 << 20


class Patch:
    """Records are matched as DNS compares them: TTL and letter case do not count.

    An edit may be repeated. Otherwise one that changes nothing shows that the sender's copy differs from ours.
    """

    def __init__(self, generation: int, origin: bytes) -> None:
        self.longest_ttl = 0
        self._origin, self._keys = origin, KeyMaker(generation, origin)
        self._before: dict[bytes, bytes] = {}
        self._after: dict[bytes, dict[bytes, bytes]] = {}
        self._just_removed: set[tuple[bytes, bytes]] = set()
        self._just_added: set[tuple[bytes, bytes]] = set()
        self._size = 0

    @property
    def full(self) -> bool:
        """Too large to apply in one commit."""
        return len(self._before) > MAX_NODES or self._size > MAX_BYTES

    def add(self, txn: Txn, record: Record) -> None:
        key, entry = self._entry(record)
        entries, identity = self._node(txn, key), node.identity(entry)
        if identity in entries and (key, identity) not in self._just_added:
            raise BrokenHistory(
                f"the IXFR adds a record that we already have, at {describe(record.owner, record.rtype)}"
            )
        entries[identity] = entry
        self._just_added.add((key, identity))
        self._just_removed.clear()
        self.longest_ttl = max(self.longest_ttl, record.ttl)

    def remove(self, txn: Txn, record: Record) -> None:
        key, entry = self._entry(record)
        identity = node.identity(entry)
        if self._node(txn, key).pop(identity, None) is None and (key, identity) not in self._just_removed:
            raise BrokenHistory(
                f"the IXFR removes a record that we do not have, at {describe(record.owner, record.rtype)}"
            )
        self._just_removed.add((key, identity))
        self._just_added.clear()

    def set_soa(self, txn: Txn, soa: Record) -> None:
        apex = self._node(txn, self._keys.key(NAMES, self._origin))
        for identity in [identity for identity, entry in apex.items() if node.type_at(entry, 0) == SOA]:
            del apex[identity]
        self.add(txn, soa)

    def _entry(self, record: Record) -> tuple[bytes, bytes]:
        entry = node.entry(record.owner, record.rtype, record.ttl, record.rdata)
        self._size += len(entry)
        return self._keys.key(tree_of(record.rtype, record.rdata), record.owner), entry

    def _node(self, txn: Txn, key: bytes) -> dict[bytes, bytes]:
        if key not in self._after:
            stored = self._before[key] = txn.nodes.get(key) or b""
            self._after[key] = {node.identity(entry): entry for entry in node.entries(stored)}
            self._size += len(stored)
        return self._after[key]

    def changes(self) -> Iterator[tuple[bytes, bytes, bytes]]:
        """Each key whose node has changed, with the node before and after, in order."""
        for key in sorted(self._before):
            after = b"".join(self._after[key].values())
            check_size(key, after, self._origin)
            if after != self._before[key]:
                yield key, self._before[key], after
