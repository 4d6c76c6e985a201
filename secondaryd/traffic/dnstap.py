"""The dnstap format: Protocol Buffers messages in a Frame Stream. No I/O.

It is written by hand because it runs twice for every query, and needs only a dozen fields of three kinds.
"""

import struct

from secondaryd import __version__
from secondaryd.config.dnstap import Dnstap
from secondaryd.traffic.observed import Observed
from secondaryd.wire.constants import UPDATE

CONTENT_TYPE = b"protobuf:dnstap.Dnstap"
MAX_CONTROL = 512
_ACCEPT, _START, _STOP, _READY = 1, 2, 3, 4
_CONTENT_TYPE_FIELD = struct.pack("!II", 1, len(CONTENT_TYPE)) + CONTENT_TYPE

# The fields of Dnstap, then those of its Message
_IDENTITY, _VERSION, _MESSAGE, _KIND = 1, 2, 14, 15
_TYPE, _FAMILY, _PROTOCOL, _CLIENT, _SERVER, _CLIENT_PORT, _SERVER_PORT = range(1, 8)
_QUERY_TIME, _QUERY, _RESPONSE_TIME, _RESPONSE = 8, 10, 12, 14
# The type of each one's response is the next number.
_AUTH_QUERY = 1
_CLIENT_QUERY = 5
_UPDATE_QUERY = 13
_PROTOCOLS = {"udp": 1, "tcp": 2, "tls": 3, "https": 4, "quic": 7}
_SMALL = [bytes([number]) for number in range(128)]


def _control(kind: int, fields: bytes = b"") -> bytes:
    return struct.pack("!III", 0, 4 + len(fields), kind) + fields


READY, START, STOP = _control(_READY, _CONTENT_TYPE_FIELD), _control(_START, _CONTENT_TYPE_FIELD), _control(_STOP)


def is_acceptance(received: bytes) -> bool:
    """Whether a collector has accepted READY. False if more must come first. Raises ValueError."""
    length = int.from_bytes(received[4:8])
    if any(received[:4]) or length > MAX_CONTROL:
        raise ValueError("it does not speak Frame Streams")
    if len(received) < 8 + length:
        return False
    if received[8:12] != _ACCEPT.to_bytes(4) or _CONTENT_TYPE_FIELD not in received[12 : 8 + length]:
        raise ValueError("it does not accept dnstap")
    return True


class DnstapEncoder:
    def __init__(self, settings: Dnstap, identity: str) -> None:
        self._settings = settings
        version = f"secondaryd {__version__}"
        self._head = _blob(_IDENTITY, identity.encode()) + _blob(_VERSION, version.encode()) + _number(_KIND, 1)

    def frames(self, seen: Observed) -> bytes:
        kind = _UPDATE_QUERY if seen.query[2:3] and seen.query[2] >> 3 == UPDATE else _AUTH_QUERY
        if seen.is_for_resolver:
            kind = _CLIENT_QUERY
        ends, frames = _ends(seen), b""
        seconds, nanoseconds = _varint(int(seen.time)), int(seen.time % 1 * 1e9).to_bytes(4, "little")
        for is_wanted, number, time_field, field, message in (
            (self._settings.queries, kind, _QUERY_TIME, _QUERY, seen.query),
            (self._settings.responses and seen.response, kind + 1, _RESPONSE_TIME, _RESPONSE, seen.response),
        ):
            if is_wanted:
                when = _SMALL[time_field << 3] + seconds + _SMALL[time_field + 1 << 3 | 5] + nanoseconds
                payload = self._head + _blob(_MESSAGE, _number(_TYPE, number) + ends + when + _blob(field, message))
                frames += len(payload).to_bytes(4) + payload
        return frames


def _ends(seen: Observed) -> bytes:
    ends = _number(_FAMILY, 1 if len(seen.client) == 4 else 2) + _number(_PROTOCOL, _PROTOCOLS[seen.transport])
    ends += _blob(_CLIENT, seen.client) + _number(_CLIENT_PORT, seen.client_port)
    if len(seen.server) == len(seen.client):  # A proxy's header may mix the families, which dnstap cannot.
        ends += _blob(_SERVER, seen.server) + _number(_SERVER_PORT, seen.server_port)
    return ends


def _number(field: int, value: int) -> bytes:
    return _SMALL[field << 3] + _varint(value)


def _blob(field: int, value: bytes) -> bytes:
    return _SMALL[field << 3 | 2] + _varint(len(value)) + value


def _varint(value: int) -> bytes:
    return _SMALL[value] if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
