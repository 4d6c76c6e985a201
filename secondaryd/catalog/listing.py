"""Reads the members that a stored catalog lists: all of them, or only those that have changed."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from secondaryd.store.data import journal
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import Database
from secondaryd.store.tables import Membership
from secondaryd.wire.constants import PTR
from secondaryd.wire.name import is_within, labels
from secondaryd.wire.record import Record

MAX_CHANGE_BYTES = 64 << 10  # A larger change is not read at one go.


class ChangedListing(NamedTuple):
    """What is `listed` now under the labels that changed, and the names that were listed under them before."""

    unique_ids: set[bytes]
    listed: dict[bytes, Membership]
    unlisted: set[bytes]


def listing(origin: bytes, most: int, records: Callable[[], Iterable[Record]]) -> dict[bytes, Membership]:
    """Raises BrokenCatalog, or LimitExceeded."""
    from secondaryd.catalog.members import members

    found = members(origin, records(), most)
    return {name: Membership(origin, one.unique_id, one.groups, one.coo) for name, one in found.items()}


def changed_listing(database: Database, snapshot: Snapshot, since: Header, most: int) -> ChangedListing | None:
    """None if the journal does not lead from `since` to the snapshot in a few small steps. Raises as `listing` does."""
    origin = snapshot.origin
    steps: list[journal.Step] = []
    size = 0
    for step in journal.newest_first(snapshot.txn, origin):
        steps.insert(0, step)
        size += step.size
        if size > MAX_CHANGE_BYTES:
            return None
        if (step.digest, step.provenance) == (since.content_digest, since.provenance):
            break
    else:
        return None
    zones, unique_ids, unlisted = b"\5zones" + origin, set[bytes](), set[bytes]()
    for record in _records_of(database, steps):
        if len(owner := record.owner.lower()) > len(zones) and is_within(owner, zones):
            below = labels(owner[: -len(zones)] + b"\0")
            unique_ids.add(below[-1])
            if record.rtype == PTR and len(below) == 1:
                unlisted.add(record.rdata.lower())
    names = [b"\7version" + origin]
    for unique_id in unique_ids:
        member = bytes([len(unique_id)]) + unique_id + zones
        names += member, b"\3coo" + member, b"\5group" + member
    listed = listing(
        origin, most, lambda: (record for name in names if len(name) < 256 for record in snapshot.at(name))
    )
    return ChangedListing(unique_ids, listed, unlisted - listed.keys())


def _records_of(database: Database, steps: list[journal.Step]) -> Iterator[Record]:
    for step in steps:
        for part in journal.REMOVED, journal.ADDED:
            for records in journal.chunks(database, step.ident, part):
                yield from records
