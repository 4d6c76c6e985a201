"""The stored list of the zones that `secondaryd add` has added, and their number."""

from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import ADDITIONS, Addition

_COUNT = b"added"


def count(txn: Txn) -> int:
    return txn.number(_COUNT)


def save(txn: Txn, origin: bytes, addition: Addition | None) -> None:
    was_listed = ADDITIONS.get(txn, origin) is not None
    txn.set_number(_COUNT, count(txn) + int(addition is not None) - int(was_listed))
    if addition is not None:
        txn.leave_free()
    ADDITIONS.put(txn, origin, addition)
