"""A mark that a restore leaves for the next start: caches may hold what was served after the backup was taken."""

from secondaryd.store.lmdb.transaction import Txn

_KEY = b"restored"


def is_set(txn: Txn) -> bool:
    return bool(txn.number(_KEY))


def mark(txn: Txn) -> None:
    txn.set_number(_KEY, 1)


def clear(txn: Txn) -> None:
    txn.meta.delete(_KEY)
