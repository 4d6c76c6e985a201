"""The list of zones in the store: those that are served, and those that were removed and whose data is kept."""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from secondaryd.store.data import journal
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.tables import REMOVED, Lasts, delete_rows
from secondaryd.wire.name import label_count

_TIME = struct.Struct("!d")


class RemovedZone(NamedTuple):
    """Stored as the time of its removal, on the store's clock, and then its last header."""

    origin: bytes
    removed_at: float
    header: Header


def enrol(txn: Txn, origins: Iterable[bytes]) -> list[RemovedZone]:
    """List zones as ours. Returns those that had been removed, and are now served again from what was kept.

    The name may be somebody else's by now, so what we kept is served only until it can be replaced.
    """
    returned = []
    depths = txn.number(b"depths")
    any_removed = not REMOVED.is_empty(txn)
    for origin in origins:
        depths |= 1 << label_count(origin)
        if txn.zones.get(origin) is not None:
            continue
        if any_removed and (removed := removed_zone(txn, origin)):
            REMOVED.delete(txn, origin)
            txn.zones.put(origin, removed.header.replace(needs_transfer=True).to_bytes())
            returned.append(removed)
        else:
            txn.zones.put(origin, b"")
    txn.set_number(b"depths", depths)
    return returned


def remove(txn: Txn, origins: Iterable[bytes], now: float) -> None:
    """Stop serving zones, but keep their data, their journal and any hold."""
    for origin in origins:
        if stored := txn.zones.get(origin):
            delete_rows(txn, origin, Lasts.WHILE_SERVED)
            REMOVED.put(txn, origin, _TIME.pack(now) + stored)
        else:
            _erase(txn, origin, None)
        txn.zones.delete(origin)


def reset(txn: Txn, origin: bytes) -> None:
    """Forget all of a served zone but the serials that it has used, which servers downstream may still hold."""
    header = txn.header(origin)
    serials = journal.history(txn, origin, header).serials
    _erase(txn, origin, header)
    journal.save(txn, origin, journal.History([], serials))
    txn.zones.put(origin, b"")


def purge(txn: Txn, origin: bytes) -> RemovedZone | None:
    """Delete what is kept of a removed zone, if anything is."""
    if removed := removed_zone(txn, origin):
        _erase(txn, origin, removed.header)
        REMOVED.raw(txn).delete(origin)
    return removed


def _erase(txn: Txn, origin: bytes, header: Header | None) -> None:
    if header:
        txn.garbage.put(id_prefix(header.generation), b"")
    journal.erase(txn, origin)
    delete_rows(txn, origin, Lasts.WHILE_SERVED, Lasts.WITH_DATA)


def save_removed(txn: Txn, removed: RemovedZone) -> None:
    REMOVED.raw(txn).put(removed.origin, _TIME.pack(removed.removed_at) + removed.header.to_bytes())


def removed_zone(txn: Txn, origin: bytes) -> RemovedZone | None:
    stored = REMOVED.raw(txn).get(origin)
    return _decoded(origin, stored) if stored else None


def removed_zones(txn: Txn) -> Iterator[RemovedZone]:
    return (_decoded(origin, stored) for origin, stored in REMOVED.raw(txn).items())


def _decoded(origin: bytes, stored: bytes) -> RemovedZone:
    return RemovedZone(origin, _TIME.unpack_from(stored)[0], Header.from_bytes(stored[_TIME.size :]))
