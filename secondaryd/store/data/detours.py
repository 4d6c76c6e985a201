"""The changes between versions that we never served. Other servers may have served them, so caches may hold them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from sortedcontainers import SortedDict

from secondaryd.content.change import MAX_NODES, Change
from secondaryd.store.data import journal
from secondaryd.store.data.diff import Difference
from secondaryd.store.data.keys import NAMES, KeyMaker, tree_of
from secondaryd.store.data.node import entries, entry, identity
from secondaryd.store.data.patch import Edit
from secondaryd.store.errors import DamagedJournal
from secondaryd.store.header import Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.constants import RRSIG, SOA
from secondaryd.wire.record import Record

MAX_STEPS = 1000
MAX_EDITS = MAX_NODES

Steps = Sequence[list[Edit]] | None


class Trail:
    """The steps of an IXFR, without their signatures."""

    def __init__(self) -> None:
        self._steps: list[list[Edit]] = []
        self._count = 0
        self._edits = 0

    def add(self, edits: list[Edit], starts: list[int]) -> None:
        """A new step begins at each index in `starts`."""
        for number, (start, end) in enumerate(zip([0, *starts], [*starts, len(edits)], strict=True)):
            self._count += bool(number)
            if self._is_lost:
                continue
            if number:
                self._steps.append([])
            if kept := [edit for edit in edits[start:end] if edit[1][1] != RRSIG]:
                self._steps[-1] += kept
                self._edits += len(kept)

    @property
    def _is_lost(self) -> bool:
        return self._count > MAX_STEPS or self._edits > MAX_EDITS

    def steps(self) -> Steps:
        """Empty if no version lies between its ends, and None if there is too much to describe."""
        if self._count < 2:
            return ()
        return None if self._is_lost else self._steps

    def hides_changes(self) -> bool:
        """Whether its steps, merged into one, would leave out an RRset that they have touched."""
        steps = self.steps()
        if not steps:
            return steps is None
        net: set[tuple[tuple[bytes, int], int, bytes]] = set()
        touched = set()
        for _, record in chain.from_iterable(steps):
            owner, rtype, ttl, rdata = record[:4]
            touched.add(rrset := (owner.lower(), rtype))
            net ^= {(rrset, ttl, rdata)}
        return len(touched) > len({rrset for rrset, _, _ in net})


def unknown(origin: bytes, base: Header, serial: int | None = None) -> Change:
    """Back to `base` from a version of which we know at most the serial."""
    soa = other = base.soa_record
    if serial is not None:
        other = soa._replace(rdata=soa.rdata[:-20] + serial.to_bytes(4) + soa.rdata[-16:])
    return Change(origin, other, soa, complete=False, longest_ttl=base.longest_ttl)


def along(txn: Txn, origin: bytes, base: Header, steps: Steps) -> list[Change]:
    """The change that leads away from each version in between. `txn` still shows `base`."""
    if steps is None:
        return [unknown(origin, base)]
    version = _Version(txn, origin, base)
    return [version.step(edits, backwards=False) for edits in steps][1:]


def back_from(txn: Txn, origin: bytes, base: Header, step: int) -> Change:
    """From the version that is kept back as that step of the journal, to `base`."""
    try:
        edits = list(islice(_without_signatures(journal.edits_of(txn, step)), MAX_EDITS + 1))
    except DamagedJournal:
        return unknown(origin, base)
    return unknown(origin, base) if len(edits) > MAX_EDITS else _Version(txn, origin, base).step(edits, backwards=True)


def _without_signatures(edits: Iterable[tuple[bool, Record]]) -> Iterator[Edit]:
    return (edit for edit in edits if edit[1].rtype not in (RRSIG, SOA))


class _Version:
    """The stored version, with edits laid over it in memory."""

    def __init__(self, txn: Txn, origin: bytes, base: Header) -> None:
        self._txn = txn
        self._origin = origin
        self._soa = base.soa_record
        self._longest_ttl = base.longest_ttl
        self._keys = KeyMaker(base.generation, origin)
        self._edited: SortedDict[bytes, bytes] = SortedDict()

    def step(self, edits: list[Edit], *, backwards: bool) -> Change:
        """Apply the edits, and return that change or its reverse."""
        edited = self._nodes_after(edits)
        forms = [(key, self._node(key), node) for key, node in sorted(edited.items())]
        difference = Difference(self._origin)
        difference.note([(key, new, old) if backwards else (key, old, new) for key, old, new in forms if old != new])
        if backwards:
            vanished = difference.vanished(self._exists)
            self._edited.update(edited)
            appeared = difference.appeared(self._exists)
        else:
            appeared = difference.appeared(self._exists)
            self._edited.update(edited)
            vanished = difference.vanished(self._exists)
        return difference.change(self._soa, self._soa, appeared, vanished, self._longest_ttl)

    def _nodes_after(self, edits: list[Edit]) -> dict[bytes, bytes]:
        nodes: dict[bytes, dict[bytes, bytes]] = {}
        for adds, (owner, rtype, ttl, rdata, *_) in edits:
            key = self._keys.key(tree_of(rtype, rdata), owner)
            if key not in nodes:
                nodes[key] = {identity(one): one for one in entries(self._node(key))}
            edited = entry(owner, rtype, ttl, rdata)
            if adds:
                nodes[key][identity(edited)] = edited
                self._longest_ttl = max(self._longest_ttl, ttl)
            else:
                nodes[key].pop(identity(edited), None)
        return {key: b"".join(node.values()) for key, node in nodes.items()}

    def _node(self, key: bytes) -> bytes:
        return self._edited[key] if key in self._edited else self._txn.nodes.get(key) or b""

    def _exists(self, name: bytes) -> bool:
        prefix = self._keys.key(NAMES, name)
        if any(key not in self._edited for key, _ in self._txn.nodes.items(prefix)):
            return True
        for key in self._edited.irange(prefix):
            if not key.startswith(prefix):
                break
            if self._edited[key]:
                return True
        return False
