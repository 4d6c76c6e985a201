"""Which version of each zone has passed verification, so that the next needs only its changes checked."""

from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import VERIFIED, Verified


def verified(txn: Txn, origin: bytes) -> Verified | None:
    """For the served version."""
    header = txn.header(origin)
    found = VERIFIED.get(txn, origin)
    return found if header and found and found.version == header.version else None


def save_verified(txn: Txn, origin: bytes, result: Verified) -> None:
    """It does nothing unless that version is served."""
    if (header := txn.header(origin)) and header.version == result.version:
        VERIFIED.put(txn, origin, result)
