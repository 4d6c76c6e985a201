"""Replay protection (draft §5.4): the messages already seen, and the serials already accepted."""

from collections import OrderedDict
from typing import NamedTuple

from sortedcontainers import SortedDict

from secondaryd.wire.serial import is_newer
from secondaryd.wire.tsig import Signature

MAX_SEEN = 250_000
MAX_ZONES = 100_000
SERIAL_MEMORY = 900.0


class ReplayStamp(NamedTuple):
    """What a signed message is remembered by, until the second `end`. It is a repeat if its first digest is known."""

    digests: tuple[bytes, ...]
    end: int

    @staticmethod
    def of_tsig(signature: Signature) -> "ReplayStamp":
        return ReplayStamp((signature.mac,), signature.time + signature.fudge + 1)


class Seen:
    """Digests of signed messages, each kept until its signature runs out.

    When full it forgets those that run out first, and `can_tell` then says no for any that might be among them.
    """

    def __init__(self, limit: int = MAX_SEEN) -> None:
        self._limit = limit
        self._size = 0
        self._by_end: SortedDict[int, set[int]] = SortedDict()
        self._forgotten_through = -1

    def __len__(self) -> int:
        return self._size

    def can_tell(self, end: int) -> bool:
        return end > self._forgotten_through

    def has(self, digest: bytes, end: int) -> bool:
        """`end` is the last second in which the signature is valid."""
        return _short(digest) in self._by_end.get(end, ())

    def add(self, digest: bytes, end: int, now: float) -> None:
        if not self.has(digest, end):
            self._by_end.setdefault(end, set()).add(_short(digest))
            self._size += 1
        while self._by_end and (self._size > self._limit or self._by_end.peekitem(0)[0] + 1 < now):
            first, digests = self._by_end.popitem(0)
            self._size -= len(digests)
            if first + 1 >= now:
                self._forgotten_through = max(first, self._forgotten_through)


def _short(digest: bytes) -> int:
    return int.from_bytes(digest[:11])


class Serials:
    """The newest serial accepted for each zone. It lapses or is forgotten, so that a serial can be wound back."""

    def __init__(self) -> None:
        self._newest: OrderedDict[bytes, tuple[int, float]] = OrderedDict()

    def newer_than(self, zone: bytes, serial: int, cached: int | None, now: float) -> int | None:
        """The serial, cached or accepted, that shows this one to be stale."""
        accepted, until = self._newest.get(zone, (None, now))
        for known in cached, accepted if now < until else None:
            if known is not None and is_newer(known, serial):
                return known
        return None

    def accept(self, zone: bytes, serial: int, now: float) -> None:
        self._newest[zone] = serial, now + SERIAL_MEMORY
        self._newest.move_to_end(zone)
        if len(self._newest) > MAX_ZONES:
            self._newest.popitem(last=False)

    def forget(self, zone: bytes) -> None:
        self._newest.pop(zone, None)
