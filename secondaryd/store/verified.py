"""Which version of each zone has passed verification, so that the next needs only its changes checked."""

from typing import NamedTuple

import msgspec

from secondaryd.store.database import Txn

VERIFIED = "verified"


class Verified(NamedTuple):
    """Stored as a MessagePack array. `checks` names the settings that it passed. Times are by the wall clock.

    Every RRset has a signature that holds from `valid_from` to `valid_until`. That span can only shrink with each
    change, until the whole zone is read again; it last was at `read_at`.
    """

    version: int
    checks: str
    read_at: float
    valid_from: float
    valid_until: float


def verified(txn: Txn, origin: bytes) -> Verified | None:
    """For the served version."""
    header, stored = txn.header(origin), txn.table(VERIFIED).get(origin)
    found = msgspec.msgpack.decode(stored, type=Verified) if stored else None
    return found if header and found and found.version == header.version else None


def save_verified(txn: Txn, origin: bytes, result: Verified) -> None:
    """It does nothing unless that version is served."""
    if (header := txn.header(origin)) and header.version == result.version:
        txn.table(VERIFIED).put(origin, msgspec.msgpack.encode(result))
