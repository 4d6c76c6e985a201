"""The list of zones in the store: those that are served, and those that were removed and whose data is kept."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from secondaryd.store import holds, journal
from secondaryd.store.database import Txn
from secondaryd.store.fingerprints import FILES
from secondaryd.store.header import FOREVER, Header, is_primary
from secondaryd.store.keys import id_prefix
from secondaryd.store.verified import VERIFIED
from secondaryd.wire.name import label_count

_REMOVED = "removed"
_TIME = struct.Struct("!d")


class RemovedZone(NamedTuple):
    """Stored as the time of its removal, on the store's clock, and then its last header."""

    origin: bytes
    removed_at: float
    header: Header


def enrol(txn: Txn, zones: Mapping[bytes, bool], now: float) -> list[bytes]:
    """List zones as ours; the value says whether each is a primary zone. One that no longer is starts to age.

    Returns those that had been removed, and are now served again from what was kept.
    """
    returned = []
    depths, any_removed = txn.number(b"depths"), any(txn.table(_REMOVED).items())
    for origin, has_file in zones.items():
        depths |= 1 << label_count(origin)
        if (stored := txn.zones.get(origin)) is None:
            txn.zones.put(origin, kept := _bring_back(txn, origin, has_file) if any_removed else b"")
            returned += [origin] * bool(kept)
        elif not has_file and is_primary(stored):
            txn.zones.put(origin, _ageing(Header.from_bytes(stored), now).to_bytes())
    txn.set_number(b"depths", depths)
    return returned


def _bring_back(txn: Txn, origin: bytes, has_file: bool) -> bytes:
    """The name may be somebody else's by now, so what we kept is served only until it can be replaced."""
    if (removed := removed_zone(txn, origin)) is None:
        return b""
    txn.table(_REMOVED).delete(origin)
    header = removed.header if has_file else _ageing(removed.header, removed.removed_at)
    return header.replace(needs_transfer=True).to_bytes()


def _ageing(header: Header, since: float) -> Header:
    if header.deadline != FOREVER:
        return header
    return header.replace(deadline=since + header.soa_expire, confirmed_at=since)


def remove(txn: Txn, origins: Iterable[bytes], now: float) -> None:
    """Stop serving zones, but keep their data, their journal and any hold."""
    for origin in origins:
        holds.discard_waiting(txn, origin)
        if stored := txn.zones.get(origin):
            txn.table(_REMOVED).put(origin, _TIME.pack(now) + stored)
        else:
            _erase(txn, origin, None)
        txn.zones.delete(origin)


def reset(txn: Txn, origin: bytes) -> None:
    """Forget all of a served zone but the serials that it has used, which servers downstream may still hold."""
    header = txn.header(origin)
    serials = journal.history(txn, origin, header).serials
    holds.discard_waiting(txn, origin)
    _erase(txn, origin, header)
    journal.save(txn, origin, journal.History([], serials))
    txn.zones.put(origin, b"")


def purge(txn: Txn, origin: bytes) -> RemovedZone | None:
    """Delete what is kept of a removed zone, if anything is."""
    if removed := removed_zone(txn, origin):
        _erase(txn, origin, removed.header)
        txn.table(_REMOVED).delete(origin)
    return removed


def _erase(txn: Txn, origin: bytes, header: Header | None) -> None:
    if header:
        txn.garbage.put(id_prefix(header.generation), b"")
    journal.erase(txn, origin)
    holds.save_hold(txn, origin, None)
    txn.table(FILES).delete(origin)
    txn.table(VERIFIED).delete(origin)


def save_removed(txn: Txn, removed: RemovedZone) -> None:
    txn.table(_REMOVED).put(removed.origin, _TIME.pack(removed.removed_at) + removed.header.to_bytes())


def removed_zone(txn: Txn, origin: bytes) -> RemovedZone | None:
    stored = txn.table(_REMOVED).get(origin)
    return _decoded(origin, stored) if stored else None


def removed_zones(txn: Txn) -> Iterator[RemovedZone]:
    return (_decoded(origin, stored) for origin, stored in txn.table(_REMOVED).items())


def _decoded(origin: bytes, stored: bytes) -> RemovedZone:
    return RemovedZone(origin, _TIME.unpack_from(stored)[0], Header.from_bytes(stored[_TIME.size :]))
