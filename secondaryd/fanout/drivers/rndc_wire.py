"""The messages of BIND's control channel: nested tables of byte strings, signed with an HMAC. No I/O."""

import base64
import hmac
import struct

from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import ALGORITHMS, Key

Table = dict[str, "bytes | Table"]

_VERSION = (1).to_bytes(4)
_BYTES, _TABLE = 1, 2
_MAX_DEPTH = 4
_SHA_NUMBERS = {"hmac-sha1": 161, "hmac-sha224": 162, "hmac-sha256": 163, "hmac-sha384": 164, "hmac-sha512": 165}


def seal(table: Table, key: Key) -> bytes:
    """A signed message, without the four bytes of length that precede it on the stream."""
    body = _encode(table)
    return _head(body, key) + body


def unseal(message: bytes, key: Key) -> Table:
    """Raises Malformed, also if the signature is wrong."""
    size = len(_head(b"", key))  # All signatures by one key are equally long.
    if not hmac.compare_digest(message[:size], _head(message[size:], key)):
        raise Malformed("it is not signed with the key")
    return _decode(message[size:], _MAX_DEPTH)


def field(table: Table, section: str, name: str) -> bytes | None:
    inner = table.get(section)
    value = inner.get(name) if isinstance(inner, dict) else None
    return value if isinstance(value, bytes) else None


def _head(body: bytes, key: Key) -> bytes:
    mac = base64.b64encode(hmac.digest(key.secret, body, ALGORITHMS[key.algorithm][1]))
    if key.algorithm == "hmac-md5":
        return _VERSION + _encode({"_auth": {"hmd5": mac.rstrip(b"=")}})
    return _VERSION + _encode({"_auth": {"hsha": bytes([_SHA_NUMBERS[key.algorithm]]) + mac.ljust(88, b"\0")}})


def _encode(table: Table) -> bytes:
    parts = []
    for name, value in table.items():
        kind, data = (_BYTES, value) if isinstance(value, bytes) else (_TABLE, _encode(value))
        parts.append(bytes([len(name)]) + name.encode() + struct.pack("!BI", kind, len(data)) + data)
    return b"".join(parts)


def _decode(data: bytes, depth: int) -> Table:
    if depth == 0:
        raise Malformed("its tables are nested too deeply")
    reader = Reader(data)
    table: Table = {}
    while reader.remaining():
        name = reader.take(reader.take(1)[0]).decode("ascii", "replace")
        kind, size = struct.unpack("!BI", reader.take(5))
        if size > reader.remaining():
            raise Malformed("it is cut short")
        table[name] = _decode(reader.take(size), depth - 1) if kind == _TABLE else reader.take(size)
    return table
