"""Responses that are ready to send again. Each goes when any cache entry that it was built from goes."""

from itertools import islice
from typing import Any

from secondaryd.resolver.serving.meter import Meter
from secondaryd.wire.constants import AAAA, OPT, OPTION_KEEPALIVE, OPTION_NSID, OPTION_PADDING, A
from secondaryd.wire.name import fold, name_end
from secondaryd.wire.octets import freeze
from secondaryd.wire.reader import Reader

_OVERHEAD = 500  # Bytes of Python objects around a response, and around each of its ties to an entry.
_TIE = 250
_ADDRESS = 90


class CachedResponse:
    """One response. Its ID and question are overwritten for each client, and its TTLs once a second.

    If it `rotates`, its addresses are in the order that its ID calls for.
    """

    def __init__(self, wire: bytes, sources: tuple[Any, ...], now: float, until: float, rotates: bool) -> None:
        self.wire = bytearray(wire)
        self.sources = sources
        self.cost = len(wire) + _OVERHEAD + _TIE * len(sources)
        self._ttls = ttls_in(wire)
        self._offsets = [at + 6 for at, _ in self._ttls if _u16(wire, at - 4) in (A, AAAA)] if rotates else []
        self.address_count = count = len(self._offsets)
        given = [wire[at : at + _u16(wire, at - 2)] for at in self._offsets] if count > 1 else []
        self._addresses = [given[(index - _u16(wire, 0)) % count] for index in range(len(given))]
        self.cost += _ADDRESS * len(given)
        self._born = now
        self._until = until
        self._right_until = min(until, now + 1)

    def rotate(self, ident: int) -> None:
        wire = self.wire
        for index in range(self.address_count):
            at, address = self._offsets[index], self._addresses[(index + ident) % self.address_count]
            for i in range(len(address)):
                wire[at + i] = address[i]

    def age(self, now: float) -> bool:
        """Bring the TTLs up to date. False if its time is over."""
        if now < self._right_until:
            return True
        if now >= self._until:
            return False
        seconds = int(now - self._born)
        self._right_until = min(self._until, self._born + seconds + 1)
        for at, ttl in self._ttls:
            self.wire[at : at + 4] = max(0, ttl - seconds).to_bytes(4, "big")
        for source in self.sources:
            source.used = True
        return True


class ResolverResponseCache:
    """At most `limit` bytes; the oldest responses make room. It takes only plain queries, without TSIG."""

    def __init__(self, limit: int, payload: int, meter: Meter) -> None:
        self._meter = meter
        self.size = 0
        self.hits = 0
        self._limit = limit
        self._payload = payload
        self._rotates = False
        self._responses: dict[bytes, CachedResponse] = {}
        self._built_from: dict[object, set[bytes]] = {}
        self._key = bytearray(255 + 5)
        self._name_end = 0
        self._room = 0

    def find(self, packet: bytes, now: float, datagram: bool) -> bytearray | None:
        """The response to a query. Copy or send it before the next call."""
        key = self._key_of(packet)
        if key is None:
            return None
        found = self._responses.get(key)
        if found is None:
            return None
        if not found.age(now):
            self._remove(key)
            return None
        wire = found.wire
        if datagram and len(wire) > self._room:
            return None
        wire[0] = packet[0]
        wire[1] = packet[1]
        for i in range(12, self._name_end):
            wire[i] = packet[i]
        if found.address_count > 1:
            found.rotate(_u16(packet, 0))
        self.hits += 1
        self._meter.count_at_once(wire[3] & 15)
        return wire

    def keep(self, packet: bytes, response: bytes, sources: tuple[Any, ...], now: float, until: float) -> None:
        """`response` is whole, with TTLs as of `now`. `sources` are cache entries."""
        key = self._key_of(packet)
        if key is None:
            return
        self._remove(key)
        self._responses[key] = cached = CachedResponse(response, sources, now, until, self._rotates)
        self.size += cached.cost
        for source in sources:
            self._built_from.setdefault(source, set()).add(key)
        while self.size > self._limit:  # Several at a time, since a dict is slow to find its first key after deletions.
            for oldest in list(islice(self._responses, 1 + len(self._responses) // 64)):
                self._remove(oldest)

    def drop(self, source: object) -> None:
        """Forget every response that was built from a cache entry."""
        for key in self._built_from.pop(source, ()):
            self._remove(key)

    def clear(self) -> None:
        self._responses.clear()
        self._built_from.clear()
        self.size = 0

    def reconfigure(self, limit: int, payload: int, rotates: bool) -> None:
        self._rotates = rotates
        self._limit = limit
        self._payload = payload
        self.clear()

    def _remove(self, key: bytes) -> None:
        cached = self._responses.pop(key, None)
        if cached is None:
            return
        self.size -= cached.cost
        for source in cached.sources:
            keys = self._built_from.get(source)
            if keys is not None:
                keys.discard(key)
                if not keys:
                    del self._built_from[source]

    def _key_of(self, packet: bytes) -> bytes | None:
        """All of a plain query that shapes its response; None for any other message."""
        if len(packet) < 17 or packet[2] & 0xF8 or _u16(packet, 4) != 1 or _u16(packet, 6) or _u16(packet, 8):
            return None
        end = name_end(packet, 12, len(packet) - 4)
        edns = self._edns(packet, end + 4) if end > 0 else -1
        if edns < 0:
            return None
        self._name_end = end
        key = self._key
        for i in range(12, end):
            key[i - 12] = fold(packet[i])
        for i in range(end, end + 4):
            key[i - 12] = packet[i]
        key[end - 8] = packet[2] & 0x01 | packet[3] & 0x30 | edns  # RD, AD and CD
        return freeze(key, 0, end - 7)

    def _edns(self, packet: bytes, at: int) -> int:
        """The key's bits for what follows the question, or -1 if that is anything but a plain OPT record."""
        size = len(packet)
        self._room = 512
        if _u16(packet, 10) == 0:
            return 0 if at == size else -1
        if _u16(packet, 10) != 1 or size < at + 11 or packet[at] or _u16(packet, at + 1) != OPT:
            return -1
        if _u16(packet, at + 5) or _u16(packet, at + 9) != size - at - 11:
            return -1
        self._room = max(512, min(self._payload, _u16(packet, at + 3)))
        bits = 0x40 | packet[at + 7] & 0x80  # DO
        at += 11
        while at + 4 <= size:
            code = _u16(packet, at)
            if code in (OPTION_NSID, OPTION_KEEPALIVE, OPTION_PADDING):
                return -1
            at += 4 + _u16(packet, at + 2)
        return bits if at == size else -1


def _u16(packet: bytes, at: int) -> int:
    return packet[at] << 8 | packet[at + 1]


def ttls_in(response: bytes) -> list[tuple[int, int]]:
    """The offset and value of each TTL in the answer and authority sections."""
    reader = Reader(response, 12)
    for _ in range(_u16(response, 4)):
        reader.name()
        reader.skip(4)
    found = []
    for _ in range(_u16(response, 6) + _u16(response, 8)):
        reader.name()
        at = reader.skip(4) + 4
        found.append((at, reader.u32()))
        reader.skip(reader.u16())
    return found
