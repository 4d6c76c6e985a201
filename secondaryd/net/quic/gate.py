"""What a server does with a datagram that belongs to none of its connections. No I/O, and no state for any client.

Every client is sent a Retry, and gets a connection only when it returns the token (RFC 9000 §8.1.2). So a forged
address costs no memory and no handshake, and draws a reply that is much smaller than the datagram.
"""

import hmac
import os
from typing import NamedTuple

from qh3.quic.packet import encode_quic_retry, encode_quic_version_negotiation

from secondaryd.net.quic.session import ID_SIZE, LONG_HEADER

TOKEN_LIFETIME = 10
_VERSION = 1
_LEAST_INITIAL = 1200  # RFC 9000 §14.1
_LEAST_ID, _MOST_ID = 8, 20
_TYPE_BITS = 0x30  # They are 0 in an Initial packet.
_TIME_SIZE = 4
_MAC_SIZE = 16


class Validated(NamedTuple):
    """The connection IDs that the client addressed before the Retry, and after it."""

    original_id: bytes
    retry_id: bytes


def destination_of(datagram: bytes) -> bytes:
    """The connection ID that it is addressed to, if that is one of ours."""
    if len(datagram) > 5 and datagram[0] & LONG_HEADER:
        return datagram[6 : 6 + datagram[5]]
    return datagram[1 : 1 + ID_SIZE]


class Gate:
    """Gates with the same secret accept each other's tokens. `now` is in seconds, on a clock that they share."""

    def __init__(self, secret: bytes) -> None:
        self._key = hmac.digest(secret, b"retry", "sha256")

    def examine(self, datagram: bytes, source: bytes, now: float) -> Validated | bytes | None:
        """Let the client in, or give it a reply, or ignore it."""
        if len(datagram) < _LEAST_INITIAL or not datagram[0] & LONG_HEADER:
            return None
        version = int.from_bytes(datagram[1:5])
        destination = destination_of(datagram)
        at = 6 + len(destination)
        sender = datagram[at + 1 : at + 1 + datagram[at]]
        if version != _VERSION:
            return encode_quic_version_negotiation(destination, sender, [_VERSION]) if version else None
        if datagram[0] & _TYPE_BITS or not _LEAST_ID <= len(destination) <= _MOST_ID or len(sender) > _MOST_ID:
            return None
        token = _token_at(datagram, at + 1 + len(sender))
        if original := self._original_in(token, source, destination, now):
            return Validated(original, destination)
        retry_id = os.urandom(_LEAST_ID)
        claim = int(now).to_bytes(_TIME_SIZE) + destination
        return encode_quic_retry(version, retry_id, sender, destination, claim + self._mac(claim, source, retry_id))

    def _original_in(self, token: bytes, source: bytes, retry_id: bytes, now: float) -> bytes | None:
        claim = token[:-_MAC_SIZE]
        if not claim or not hmac.compare_digest(token[-_MAC_SIZE:], self._mac(claim, source, retry_id)):
            return None
        return claim[_TIME_SIZE:] if now - int.from_bytes(claim[:_TIME_SIZE]) <= TOKEN_LIFETIME else None

    def _mac(self, claim: bytes, source: bytes, retry_id: bytes) -> bytes:
        signed = bytes([len(source), len(retry_id)]) + source + retry_id + claim
        return hmac.digest(self._key, signed, "sha256")[:_MAC_SIZE]


def _token_at(datagram: bytes, at: int) -> bytes:
    """Its length comes first, as an integer whose top two bits give its own size (RFC 9000 §16)."""
    width = 1 << (datagram[at] >> 6)
    size = int.from_bytes(datagram[at : at + width]) & (1 << 8 * width - 2) - 1
    return datagram[at + width : at + width + size]
