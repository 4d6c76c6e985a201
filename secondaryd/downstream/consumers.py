"""Transfers of a produced catalog, whose consumers may have their copy from another producer."""

from itertools import islice

from secondaryd.content.produced import Mark
from secondaryd.store.data import journal
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.wire.constants import SOA
from secondaryd.wire.record import Record

MAX_STEPS = 2000
MAX_BYTES = 1 << 20


def difference(snapshot: Snapshot, theirs: Record) -> list[Record] | None:
    """The body of an IXFR from the version that had the same members as `theirs`, whatever its serial.

    None if the journal has no such version nearby. It is one step, since ours may have serials below theirs.
    """
    steps = _steps_from(snapshot, Mark.of(theirs))
    if steps is None:
        return None
    net: dict[Record, bool] = {}
    for step in steps:
        for adds, record in journal.edits_of(snapshot.txn, step):
            if record.rtype != SOA and net.pop(record, None) is None:
                net[record] = adds
    removed = [record for record, adds in net.items() if not adds]
    added = [record for record, adds in net.items() if adds]
    return [theirs, *removed, snapshot.header.soa_record, *added]


def _steps_from(snapshot: Snapshot, mark: Mark | None) -> list[int] | None:
    if mark == Mark.of(snapshot.header.soa_record):
        return []
    found = []
    size = 0
    for step in list(islice(journal.newest_first(snapshot.txn, snapshot.origin), MAX_STEPS)):
        found.append(step.ident)
        size += step.size
        first = next(journal.edits_of(snapshot.txn, step.ident), None) if size <= MAX_BYTES else None
        if first is None:
            break
        if Mark.of(first[1]) == mark:
            return found[::-1]
    return None
