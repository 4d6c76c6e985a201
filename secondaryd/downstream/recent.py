"""Short transfers that were packed a moment ago. The servers that we notify all ask for the same ones. No I/O."""

import math
from typing import NamedTuple

from secondaryd.wire.constants import HEADER_SIZE
from secondaryd.wire.message import HEADER, Message, Question

LIFETIME = 5.0
LONGEST_MESSAGE = 8 << 10
MAX_BYTES = 2 << 20
_OVERHEAD = 400  # Bytes that Python needs for an entry

TransferKey = tuple[int, int | None, Question | None]  # Our version, the client's serial, and its question


class PackedTransfer(NamedTuple):
    """One message, without its header and its OPT record."""

    body: bytes
    records: int
    is_incremental: bool
    has_skipped: bool

    @staticmethod
    def of(message: bytes, head: Message, *, is_incremental: bool, has_skipped: bool) -> "PackedTransfer":
        body = message[HEADER_SIZE : len(message) - len(_opt_of(head))]
        return PackedTransfer(body, HEADER.unpack_from(message)[3], is_incremental, has_skipped)

    def to_wire(self, head: Message) -> bytes:
        return HEADER.pack(head.id, head.flags, 1, self.records, 0, 1) + self.body + _opt_of(head)


def _opt_of(head: Message) -> bytes:
    assert head.edns
    return head.edns.to_record().to_wire()


class RecentTransfers:
    """It is emptied when it is full, and when its first entry is LIFETIME old."""

    def __init__(self) -> None:
        self._packed: dict[TransferKey, PackedTransfer] = {}
        self._size = 0
        self._until = -math.inf

    def get(self, key: TransferKey, now: float) -> PackedTransfer | None:
        return self._packed.get(key) if now < self._until else None

    def keep(self, key: TransferKey, packed: PackedTransfer, now: float) -> None:
        if now >= self._until or self._size >= MAX_BYTES:
            self._packed = {}
            self._size = 0
            self._until = now + LIFETIME
        self._packed[key] = packed
        self._size += len(packed.body) + _OVERHEAD
