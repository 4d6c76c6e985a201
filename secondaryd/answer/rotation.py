"""`rotate_addresses`: the last step for a response, so that whatever caches or writes one need not know of it."""

import os

from secondaryd.answer.query import u16
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import ROTATING
from secondaryd.wire.constants import AAAA, HEADER_SIZE, A
from secondaryd.wire.octets import paste
from secondaryd.wire.writer import Writer


class Rotation:
    """The zones that rotate their addresses, in one view of the store."""

    def __init__(self, txn: Txn) -> None:
        self._row_of = ROTATING.raw(txn).get

    def apply(self, origin: bytes, writer: Writer, stream: bool) -> None:
        """`writer` has a whole response from that zone. Its ID picks the first address, as in the resolver.

        Over QUIC every ID is 0 (RFC 9250 §4.2.1), so there chance picks it.
        """
        if self._row_of(origin) is not None:
            message = writer.to_bytes()
            turn = u16(message, 0)
            if stream and not turn:
                turn = u16(os.urandom(2), 0)
            _rotate(message, writer.buffer, turn)


def rotation_in(txn: Txn) -> Rotation | None:
    """None if no zone rotates."""
    return None if ROTATING.is_empty(txn) else Rotation(txn)


def _rotate(message: bytes, buffer: bytearray, turn: int) -> None:
    starts = _address_starts(message)
    count = len(starts)
    for index in range(count):
        source = starts[(index + turn) % count]
        paste(buffer, starts[index], message, source, source + 6 + u16(message, source + 4))


def _address_starts(message: bytes) -> list[int]:
    """Where the TTL is of each address in the answer section, which has at most one RRset of them.

    They change places without a change in size, so an RRset with a malformed record is left as it is.
    """
    starts = []
    at = _after_name(message, HEADER_SIZE) + 4
    for _ in range(u16(message, 6)):
        at = _after_name(message, at)
        rtype = u16(message, at)
        size = u16(message, at + 8)
        if rtype in (A, AAAA):
            if size != (4 if rtype == A else 16):
                return []
            starts.append(at + 4)
        at += 10 + size
    return starts


def _after_name(message: bytes, at: int) -> int:
    while 0 < message[at] < 64:
        at += message[at] + 1
    return at + (2 if message[at] else 1)
