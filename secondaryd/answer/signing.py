"""TSIG (RFC 8945) for the usual case: one query, rightly signed, and its one response.

Anything else is left to `wire.tsig` in the main process, which says what is wrong with it.
"""

import hashlib
from hmac import compare_digest

from secondaryd.answer.query import u16
from secondaryd.wire.constants import TSIG_FUDGE
from secondaryd.wire.name import name_end
from secondaryd.wire.octets import cut, freeze
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed
from secondaryd.wire.writer import Writer

# A key's name, its algorithm's name on the wire, its hash's name in hashlib, and its secret.
KeyFields = tuple[bytes, bytes, str, bytes]

_TYPE, _CLASS_AND_TTL, _NO_ERROR = b"\0\xfa", b"\0\xff\0\0\0\0", b"\0\0\0\0"


class SigningKey:
    """The two keyed hashes of RFC 2104 are begun once. That takes a third less time than copying an `hmac` object."""

    def __init__(self, name: bytes, algorithm: bytes, hash_name: str, secret: bytes) -> None:
        block = hashlib.new(hash_name).block_size
        secret = (secret if len(secret) <= block else hashlib.new(hash_name, secret).digest()).ljust(block, b"\0")
        self._inner = hashlib.new(hash_name, bytes([byte ^ 0x36 for byte in secret]))
        self._outer = hashlib.new(hash_name, bytes([byte ^ 0x5C for byte in secret]))
        self.name = name
        self.mac_size = self._inner.digest_size
        self.variables = name + _CLASS_AND_TTL + algorithm
        # A record without an error holds this between its owner and its time.
        self.fixed = _TYPE + _CLASS_AND_TTL + (len(algorithm) + 16 + self.mac_size).to_bytes(2, "big") + algorithm

    def mac(self, data: bytes) -> bytes:
        inner, outer = self._inner.copy(), self._outer.copy()
        inner.update(data)
        outer.update(inner.digest())
        return outer.digest()


class QuerySigner:
    """After `verify` has passed a query, `key` is its key, and `sign` signs the response."""

    def __init__(self, keys: tuple[KeyFields, ...]) -> None:
        self._keys = {fields[0]: SigningKey(*fields) for fields in keys}
        self._scratch = Writer()
        self._request_mac = b""
        self.key: SigningKey | None = None

    def verify(self, packet: bytes, start: int, now: int) -> int:
        """The bytes that `sign` will add; 0 if the query does not pass. Its whole TSIG record begins at `start`."""
        at = name_end(packet, start, len(packet))
        name = cut(packet, start, at) if at > 0 else b""
        if at < 0:
            name, at = _compressed_name(packet, start)
        key = self._keys.get(name.lower())
        self.key = key
        if key is None:
            return 0
        time_at = at + len(key.fixed)
        mac_end = time_at + 10 + key.mac_size
        if mac_end + 6 > len(packet) or cut(packet, at, time_at) != key.fixed:
            return 0
        if u16(packet, time_at + 8) != key.mac_size or cut(packet, mac_end + 2, mac_end + 6) != _NO_ERROR:
            return 0
        signed_at = 0
        for i in range(time_at, time_at + 6):
            signed_at = signed_at << 8 | packet[i]
        if abs(signed_at - now) > u16(packet, time_at + 6):
            return 0
        covered = self._scratch
        covered.size = 0
        covered.put(packet, 0, start)
        covered.set_u16(0, u16(packet, mac_end))
        covered.set_u16(10, u16(packet, 10) - 1)
        self._request_mac = _finish_mac(covered, key, cut(packet, time_at, time_at + 8))
        if not compare_digest(self._request_mac, cut(packet, time_at + 10, mac_end)):
            return 0
        return len(key.name) + len(key.fixed) + key.mac_size + 16

    def sign(self, writer: Writer, now: int) -> None:
        key, covered, response = self.key, self._scratch, writer.to_bytes()
        assert key is not None
        writer.put(key.name, 0, len(key.name))
        writer.put(key.fixed, 0, len(key.fixed))
        writer.u16(now >> 32)
        writer.u32(now & 0xFFFFFFFF)
        writer.u16(TSIG_FUDGE)
        covered.size = 0
        covered.u16(key.mac_size)
        covered.put(self._request_mac, 0, key.mac_size)
        covered.put(response, 0, len(response))
        mac = _finish_mac(covered, key, freeze(writer.buffer, writer.size - 8, writer.size))
        writer.u16(key.mac_size)
        writer.put(mac, 0, key.mac_size)
        writer.put(response, 0, 2)
        writer.u32(0)
        writer.set_u16(10, u16(response, 10) + 1)


def _finish_mac(covered: Writer, key: SigningKey, timers: bytes) -> bytes:
    """Add the TSIG variables (§4.3.3) to the message in `covered`."""
    covered.put(key.variables, 0, len(key.variables))
    covered.put(timers, 0, len(timers))
    covered.u32(0)
    return key.mac(covered.to_bytes())


def _compressed_name(packet: bytes, start: int) -> tuple[bytes, int]:
    """A name and where it ends; empty if it is malformed."""
    reader = Reader(packet, start)
    try:
        return reader.name(), reader.at
    except Malformed:
        return b"", 0
