"""The stored list of the zones that `secondaryd add` has added."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import msgspec

from secondaryd.store.database import Txn

_TABLE = "added"
_COUNT = b"added"


class Addition(NamedTuple):
    """Stored as a MessagePack array. It holds names, not settings, so that it follows the configuration."""

    primaries: tuple[str, ...] = ()
    template: str | None = None


_decode = msgspec.msgpack.Decoder(Addition).decode


def stored(txn: Txn) -> Iterator[tuple[bytes, Addition]]:
    decode = cache(_decode)
    return ((origin, decode(value)) for origin, value in txn.table(_TABLE).items())


def of(txn: Txn, origin: bytes) -> Addition | None:
    value = txn.table(_TABLE).get(origin)
    return _decode(value) if value else None


def count(txn: Txn) -> int:
    return txn.number(_COUNT)


def save(txn: Txn, origin: bytes, addition: Addition | None) -> None:
    txn.set_number(_COUNT, count(txn) + (addition is not None) - (of(txn, origin) is not None))
    if addition is None:
        txn.table(_TABLE).delete(origin)
    else:
        txn.leave_free()
        txn.table(_TABLE).put(origin, msgspec.msgpack.encode(addition))
