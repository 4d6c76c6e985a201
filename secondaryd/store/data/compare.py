"""Walks two generations of a zone side by side."""

from collections.abc import Iterator

from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.snapshot import read_rows
from secondaryd.store.lmdb.database import Database


def batches(database: Database, generation: int) -> Iterator[list[tuple[bytes, bytes]]]:
    """The rows of a generation that nothing is writing to. No view stays open between batches."""
    prefix = start = id_prefix(generation)
    while True:
        with database.read() as txn:
            rows = read_rows(txn, prefix, start)
        if not rows:
            return
        yield rows
        start = rows[-1][0] + b"\0"


def differences(database: Database, old: int, new: int) -> Iterator[list[tuple[bytes, bytes, bytes]]]:
    """Keys whose nodes differ, with both forms, in order. Each list, even an empty one, is a little work."""
    sources = batches(database, old), batches(database, new)
    before: dict[bytes, bytes] = {}
    after: dict[bytes, bytes] = {}
    while True:
        for side, source in zip((before, after), sources, strict=True):
            if not side:
                side.update([(key[ID_SIZE:], stored) for key, stored in next(source, ())])
        if not before and not after:
            return
        if before == after:
            before, after = {}, {}
            yield []
            continue
        reached = min(next(reversed(side)) for side in (before, after) if side)
        keys = sorted([key for key in before.keys() | after.keys() if key <= reached])
        pairs = [(key, before.pop(key, b""), after.pop(key, b"")) for key in keys]
        yield [(id_prefix(new) + key, was, now) for key, was, now in pairs if was != now]
