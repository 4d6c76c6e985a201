"""Makes the store again what an earlier view of it shows, whatever has been written since, in whatever format."""

from itertools import zip_longest

from secondaryd.store.lmdb.transaction import Txn


def put_back(earlier: Txn, txn: Txn) -> None:
    """It reads the whole store, but writes only the rows that differ."""
    for old, new in zip(earlier.tables(), txn.tables(), strict=True):
        if all(ours == theirs for ours, theirs in zip_longest(old.cursor(), new.cursor())):
            continue
        for key in [key for key in new.cursor().iternext(values=False) if old.get(key) is None]:
            new.delete(key)
        for key, value in old.cursor():
            if new.get(key) != value:
                new.put(key, value)
