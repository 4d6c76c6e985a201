"""The stored list of catalog members, by which they are served straight after a restart."""

from typing import NamedTuple

import msgspec

from secondaryd.store.database import Txn

_TABLE = "members"


class Membership(NamedTuple):
    """Stored as a MessagePack array. `coo` is the catalog that may take the member over (RFC 9432 §4.3.1)."""

    catalog: bytes
    unique_id: bytes
    groups: tuple[str, ...] = ()
    coo: bytes | None = None


def stored(txn: Txn) -> dict[bytes, Membership]:
    decode = msgspec.msgpack.Decoder(Membership).decode
    return {origin: decode(value) for origin, value in txn.table(_TABLE).items()}


def save(txn: Txn, origin: bytes, membership: Membership | None) -> None:
    if membership:
        txn.table(_TABLE).put(origin, msgspec.msgpack.encode(membership))
    else:
        txn.table(_TABLE).delete(origin)
