"""Makes an old copy of the store safe to serve from, though others have seen what came after it."""

from collections.abc import Iterator
from typing import NamedTuple

from secondaryd.store import tables, zone_list
from secondaryd.store.data import journal
from secondaryd.store.data.serials import Ranges, joined, was_used
from secondaryd.store.header import FOREVER, Header
from secondaryd.store.lmdb.database import FORMAT
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.migration import old_history
from secondaryd.store.offline import stored_header
from secondaryd.store.tables import HOLDS, KEPT_BACK, WORDS, Hold
from secondaryd.wire.serial import is_newer

LOST_SERIALS = 100  # With the later state gone, a primary zone is taken to have used this many more.


class LaterState(NamedTuple):
    """The store that a backup replaces. Adding `offset` turns a time on its clock into one on the backup's."""

    txn: Txn
    offset: float


class Rewound(NamedTuple):
    """`went_back` lists the zones that are known to have been served with a newer serial."""

    zones: int
    expired: int
    went_back: list[bytes]
    held: list[bytes]


def rewind(txn: Txn, now: float, latest_deadline: float, later: LaterState | None) -> Rewound:
    zones, expired, went_back, held = 0, 0, [], []
    for origin, header in list(_served(txn)):
        newer = stored_header(later.txn, origin) if later else None
        header = _without_gain(header, latest_deadline, newer, later.offset if later else 0.0)
        header = _with_serials_used(txn, origin, header, newer, later)
        _keep_later_rows(txn, origin, later)
        if HOLDS.get(txn, origin):
            held.append(origin)
        elif header.deadline != FOREVER:
            header = header.replace(needs_transfer=True)  # Its primary may have gone back, or reused the serial.
        txn.zones.put(origin, header.to_bytes())
        if (kept_back := KEPT_BACK.get(txn, origin)) and kept_back.deadline > latest_deadline:
            KEPT_BACK.delete(txn, origin)
        zones, expired = zones + 1, expired + (header.deadline <= now)
        if newer and is_newer(newer.serial, header.serial):
            went_back.append(origin)
    for removed in list(zone_list.removed_zones(txn)):
        newer = stored_header(later.txn, removed.origin) if later and not removed.aside else None
        header = _without_gain(removed.header, latest_deadline, newer, later.offset if later else 0.0)
        header = _with_serials_used(txn, removed.key, header, newer, later)
        zone_list.save_removed(txn, removed._replace(header=header))
        _keep_later_rows(txn, removed.key, later)
    return Rewound(zones, expired, went_back, held)


def _keep_later_rows(txn: Txn, origin: bytes, later: LaterState | None) -> None:
    if later is None:
        return
    _drop_superseded_word(txn, origin, later)
    for table in tables.ALL:
        if not table.outlasts_restore or table.get(txn, origin) is not None:
            continue
        if (row := table.get(later.txn, origin)) is not None:
            table.put(txn, origin, table.outlasts_restore(row, later.offset))


def _drop_superseded_word(txn: Txn, origin: bytes, later: LaterState) -> None:
    """Our followers obey the last command that was given here. A primary's later word needs no help: it is heard again.

    What is left of the backup's rollback is a plain hold.
    """
    known = WORDS.get(txn, origin)
    latest = WORDS.get(later.txn, origin)
    if known is None or latest is None or latest.via or not latest.word.is_after(known.word):
        return
    WORDS.delete(txn, origin)
    if hold := HOLDS.get(txn, origin):
        HOLDS.put(txn, origin, Hold("hold", hold.since))


def _served(txn: Txn) -> Iterator[tuple[bytes, Header]]:
    return ((origin, header) for origin, stored in txn.zones.items() if (header := Header.from_bytes(stored)))


def _without_gain(header: Header, latest: float, newer: Header | None, offset: float) -> Header:
    """If the primary has since vouched for less time, as with a shorter SOA expire, that stands."""
    if header.deadline == FOREVER:
        return header
    if newer and newer.confirmed_at + offset > header.confirmed_at:
        latest = min(latest, newer.deadline + offset)
    return header.replace(deadline=min(header.deadline, latest))


def _with_serials_used(
    txn: Txn, origin: bytes, header: Header, newer: Header | None, later: LaterState | None
) -> Header:
    """A server downstream may hold a serial that comes again with other content. An IXFR would corrupt its copy."""
    serials = journal.summary(txn, origin, header).serials
    handed_out: Ranges = []
    if newer and later:
        if later.txn.number(b"format") < FORMAT:
            _, handed_out = old_history(later.txn, origin, newer)
        else:
            handed_out = journal.summary(later.txn, origin, newer).serials
        if is_newer(newer.serial, header.serial):
            handed_out = joined([(header.serial, newer.serial)], handed_out)
        if newer.serial_reused and was_used(serials, newer.serial):
            header = header.replace(serial_reused=True)
    elif header.deadline == FOREVER:
        handed_out = [(header.serial, (header.serial + LOST_SERIALS) & 0xFFFFFFFF)]
    if (all_used := joined(serials, handed_out)) != serials:
        journal.save_serials(txn, origin, all_used)
    return header
