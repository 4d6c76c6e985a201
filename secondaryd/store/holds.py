"""What keeps a zone at its served version: a hold, or a version that was kept back. Both are MessagePack arrays."""

from typing import Literal, NamedTuple

from msgspec import msgpack

from secondaryd.store.database import Txn
from secondaryd.store.header import Provenance
from secondaryd.store.keys import id_prefix

_HOLDS, _WAITING, _RELEASED = "holds", "waiting", "released"


class Hold(NamedTuple):
    """The zone takes no new versions. `since` is on the store's clock."""

    cause: Literal["hold", "rollback"]
    since: float


class WaitingVersion(NamedTuple):
    """A version that max_shrink kept back, as a journal step from the served one.

    `deadline` is the one that it came with, so that accepting it later gives the zone no extra time.
    """

    serial: int
    step: int
    deadline: float
    provenance: Provenance
    reason: str


def hold_on(txn: Txn, origin: bytes) -> Hold | None:
    stored = txn.table(_HOLDS).get(origin)
    return msgpack.decode(stored, type=Hold) if stored else None


def save_hold(txn: Txn, origin: bytes, hold: Hold | None) -> None:
    mark_released(txn, origin, is_released=False)
    if hold:
        txn.table(_HOLDS).put(origin, msgpack.encode(hold))
    else:
        txn.table(_HOLDS).delete(origin)


def mark_released(txn: Txn, origin: bytes, *, is_released: bool) -> None:
    """The mark lasts from the end of a hold until the zone takes a version, or is renewed with none waiting."""
    if is_released:
        txn.table(_RELEASED).put(origin, b"")
    else:
        txn.table(_RELEASED).delete(origin)


def is_just_released(txn: Txn, origin: bytes) -> bool:
    return txn.table(_RELEASED).get(origin) is not None


def waiting_for(txn: Txn, origin: bytes) -> WaitingVersion | None:
    stored = txn.table(_WAITING).get(origin)
    return msgpack.decode(stored, type=WaitingVersion) if stored else None


def save_waiting(txn: Txn, origin: bytes, waiting: WaitingVersion) -> None:
    discard_waiting(txn, origin)
    txn.table(_WAITING).put(origin, msgpack.encode(waiting))


def discard_waiting(txn: Txn, origin: bytes) -> None:
    if waiting := waiting_for(txn, origin):
        txn.garbage.put(id_prefix(waiting.step), b"")
        txn.table(_WAITING).delete(origin)
