"""The list of zones in the store: those that are served, and those that were removed and whose data is kept.

When a removed zone's name goes to another source, what is kept of it is put *aside*, under a key of its own.
"""

import struct
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from secondaryd.store.data import journal
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.header import Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import FORMER_VERSIONS, HOLDS, REMOVED, Lasts, delete_rows, move_rows
from secondaryd.wire.name import label_count
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed

_TIME = struct.Struct("!d")
_ASIDE = b"\xff"  # No name begins so. The origin follows, and then the id of the last version.


class RemovedZone(NamedTuple):
    """Stored as the time of its removal, on the store's clock, and then its last header."""

    origin: bytes
    removed_at: float
    header: Header
    aside: bool = False

    @property
    def key(self) -> bytes:
        """What its rows are filed under."""
        return _ASIDE + self.origin + id_prefix(self.header.version) if self.aside else self.origin


def enrol(txn: Txn, origins: Iterable[bytes]) -> None:
    """List zones as ours. Those that are not listed already have no version."""
    depths = txn.number(b"depths")
    for origin in origins:
        depths |= 1 << label_count(origin)
        if txn.zones.get(origin) is None:
            txn.zones.put(origin, b"")
    txn.set_number(b"depths", depths)


def is_misfiled(key: bytes, stored: bytes) -> bool:
    """Whether damage has changed the key of a row in the list."""
    if header := Header.from_bytes(stored):
        return header.soa_record.owner.lower() != key
    try:
        return Reader(key).name() != key
    except Malformed:
        return True


def refile(txn: Txn, misfiled: set[bytes], is_wanted: Callable[[bytes], object]) -> None:
    """Move those rows to their true names. They are found by a walk, since they can mislead a search."""
    rescued = []
    cursor = txn.zones.cursor()
    is_on_row = bool(misfiled) and cursor.first()
    while is_on_row:
        if cursor.key() in misfiled:
            rescued.append(Header.from_bytes(cursor.value()))
            is_on_row = cursor.delete() and bool(cursor.key())
        else:
            is_on_row = cursor.next()
    for header in filter(None, rescued):
        origin = header.soa_record.owner.lower()
        if is_wanted(origin) and not txn.zones.get(origin):
            txn.zones.put(origin, header.to_bytes())
        else:
            txn.garbage.put(id_prefix(header.generation), b"")


def remove(txn: Txn, origins: Iterable[bytes], now: float) -> None:
    """Stop serving zones, but keep their data, their journal and any hold."""
    for origin in origins:
        if header := txn.header(origin) or former_version(txn, origin):
            delete_rows(txn, origin, Lasts.WHILE_SERVED)
            save_removed(txn, RemovedZone(origin, now, header))
        else:
            _erase(txn, origin, None)
        txn.zones.delete(origin)


def bring_back(txn: Txn, removed: RemovedZone) -> None:
    """Serve what was kept, until it can be replaced. The zone must not be listed, nor have data under its own name."""
    REMOVED.delete(txn, removed.key)
    if removed.aside:
        serials = journal.summary(txn, removed.origin).serials
        journal.erase(txn, removed.origin)
        _refile(txn, removed.key, removed.origin)
        journal.add_serials(txn, removed.origin, serials)
    was_reset = former_version(txn, removed.origin) is not None
    txn.zones.put(removed.origin, b"" if was_reset else removed.header.replace(needs_transfer=True).to_bytes())


def put_aside(txn: Txn, removed: RemovedZone) -> None:
    """Free the zone's name. Only the serials stay known under it, since servers downstream may still hold them."""
    aside = removed._replace(aside=True)
    serials = journal.summary(txn, removed.origin, removed.header).serials
    REMOVED.delete(txn, removed.key)
    save_removed(txn, aside)
    _refile(txn, removed.key, aside.key)
    journal.save_serials(txn, removed.origin, serials)


def _refile(txn: Txn, old_key: bytes, new_key: bytes) -> None:
    journal.move(txn, old_key, new_key)
    move_rows(txn, old_key, new_key)


def reset(txn: Txn, origin: bytes) -> None:
    """Have a zone start afresh (RFC 9432 §5.4). Unless it is held, its version is no longer served.

    That version stays in the store, so that the reset can be rolled back. No IXFR leads on from it.
    """
    delete_rows(txn, origin, Lasts.WHILE_SERVED)
    if header := txn.header(origin):
        stored = header.replace(needs_transfer=True, serial_reused=True).to_bytes()
        if HOLDS.get(txn, origin):
            txn.zones.put(origin, stored)
        else:
            FORMER_VERSIONS.put(txn, origin, stored)
            txn.zones.put(origin, b"")


def former_version(txn: Txn, origin: bytes) -> Header | None:
    """The version that a reset has taken out of service, until there is another."""
    return Header.from_bytes(FORMER_VERSIONS.get(txn, origin) or b"")


def purge(txn: Txn, removed: RemovedZone) -> None:
    _erase(txn, removed.key, removed.header)
    REMOVED.delete(txn, removed.key)


def _erase(txn: Txn, key: bytes, header: Header | None) -> None:
    if header:
        txn.garbage.put(id_prefix(header.generation), b"")
    journal.erase(txn, key)
    delete_rows(txn, key, Lasts.WHILE_SERVED, Lasts.WITH_DATA)


def save_removed(txn: Txn, removed: RemovedZone) -> None:
    REMOVED.put(txn, removed.key, _TIME.pack(removed.removed_at) + removed.header.to_bytes())


def removed_zone(txn: Txn, origin: bytes) -> RemovedZone | None:
    """What is kept under the zone's own name."""
    stored = REMOVED.get(txn, origin)
    return _decoded(origin, stored) if stored else None


def all_kept_of(txn: Txn, origin: bytes) -> list[RemovedZone]:
    """All that is kept of zones of that name, the latest first."""
    aside = (_decoded(key, stored) for key, stored in REMOVED.raw(txn).items(_ASIDE + origin))
    return [removed for removed in (*aside, removed_zone(txn, origin)) if removed][::-1]


def removed_zones(txn: Txn) -> Iterator[RemovedZone]:
    return (removed for key, stored in REMOVED.items(txn) if (removed := _decoded(key, stored)))


def _decoded(key: bytes, stored: bytes) -> RemovedZone | None:
    if (header := Header.from_bytes(stored[_TIME.size :])) is None:
        return None
    return RemovedZone(header.soa_record.owner.lower(), _TIME.unpack_from(stored)[0], header, key.startswith(_ASIDE))
