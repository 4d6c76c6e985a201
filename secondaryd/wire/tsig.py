"""Transaction signatures (RFC 8945), on message bytes."""

import hmac
import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from secondaryd.wire.constants import BADKEY, BADSIG, BADTIME, BADTRUNC, CLASS_ANY, TSIG, TSIG_FUDGE
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record

MAX_UNSIGNED = 99
# By the name used in configuration: the name on the wire, and the hash.
ALGORITHMS = {
    "hmac-md5": (b"\x08hmac-md5\x07sig-alg\x03reg\x03int\0", "md5"),
    "hmac-sha1": (b"\x09hmac-sha1\0", "sha1"),
    **{f"hmac-sha{bits}": (b"\x0bhmac-sha%d\0" % bits, f"sha{bits}") for bits in (224, 256, 384, 512)},
}
_PEER_ERRORS = {
    BADSIG: "TSIG BADSIG: its secret for the key differs from ours",
    BADKEY: "TSIG BADKEY: it does not know the key, has another algorithm for it, or no ACL there allows it",
    BADTIME: "TSIG BADTIME: our clocks differ",
    BADTRUNC: "TSIG BADTRUNC: it wants a longer MAC",
}


@dataclass(frozen=True, slots=True)
class Key:
    """`name` is in wire format and lower case; `algorithm` is one of ALGORITHMS."""

    name: bytes
    algorithm: str
    secret: bytes = field(repr=False)


class Signature(NamedTuple):
    """A TSIG record, and the offset at which it starts in its message."""

    key_name: bytes
    algorithm: bytes
    time: int
    fudge: int
    mac: bytes
    original_id: int
    error: int = 0
    other: bytes = b""
    start: int = 0

    @staticmethod
    def from_record(record: Record, start: int) -> "Signature":
        reader = Reader(record.rdata)
        algorithm, signed_at, fudge = reader.name().lower(), int.from_bytes(reader.take(6)), reader.u16()
        mac, original_id, error, other = (
            reader.take(reader.u16()),
            reader.u16(),
            reader.u16(),
            reader.take(reader.u16()),
        )
        if reader.remaining() or record.rclass != CLASS_ANY or record.ttl:
            raise Malformed("malformed TSIG record")
        return Signature(record.owner.lower(), algorithm, signed_at, fudge, mac, original_id, error, other, start)

    def timers(self) -> bytes:
        return self.time.to_bytes(6) + self.fudge.to_bytes(2)

    def variables(self) -> bytes:
        return self.key_name + b"\0\xff\0\0\0\0" + self.algorithm + self.timers() + self._tail()

    def _tail(self) -> bytes:
        return struct.pack("!HH", self.error, len(self.other)) + self.other

    def append_to(self, wire: bytes) -> bytes:
        rdata = self.algorithm + self.timers() + len(self.mac).to_bytes(2) + self.mac
        rdata += self.original_id.to_bytes(2) + self._tail()
        record = Record(self.key_name, TSIG, 0, rdata, CLASS_ANY)
        return wire[:10] + (int.from_bytes(wire[10:12]) + 1).to_bytes(2) + wire[12:] + record.to_wire()


class TsigError(Exception):
    """A signature is missing or wrong, or the peer says that ours is."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code

    @property
    def kind(self) -> str:
        """The text, without the number of seconds by which two clocks differ."""
        return "TSIG BADTIME: the two clocks differ" if self.code == BADTIME else str(self)


class Rejected(TsigError):
    """A request's signature failed. Answer NOTAUTH, passed through `finish`."""

    def __init__(self, cause: TsigError, signature: Signature, tsig: "Tsig | None") -> None:
        super().__init__(cause.code, str(cause))
        self._signature, self._tsig = signature, tsig

    def finish(self, reply: bytes) -> bytes:
        """Add the TSIG record that tells the error. It is signed only if the request's MAC was right (§5.3.2)."""
        if self._tsig and self.code == BADTIME:
            return self._tsig.sign(reply, error=BADTIME, at=self._signature.time)
        if self._tsig and self.code == BADTRUNC:
            return self._tsig.sign(reply, error=BADTRUNC)
        return self._signature._replace(mac=b"", error=self.code, other=b"").append_to(reply)


class Tsig:
    """One transaction, from either end: a request, then one response or a stream of them."""

    def __init__(self, key: Key, now: Callable[[], float] = time.time) -> None:
        self.key = key
        self.unsigned = 0  # Messages since the last signed one. A stream must not end while there are any.
        self._now = now
        self._algorithm, self._hash = ALGORITHMS[key.algorithm]
        self._running = hmac.new(key.secret, None, self._hash)
        self._signed = 0

    @staticmethod
    def accept(
        wire: bytes, signature: Signature, keys: Mapping[bytes, Key], now: Callable[[], float] = time.time
    ) -> "Tsig":
        """Verify a request against keys by wire name. Raises Rejected, or Malformed for FORMERR."""
        if (key := keys.get(signature.key_name)) is None:
            raise Rejected(TsigError(BADKEY, "TSIG BADKEY: unknown key"), signature, None)
        tsig = Tsig(key, now)
        try:
            tsig.verify(wire, signature)
        except TsigError as error:
            raise Rejected(error, signature, tsig) from None
        return tsig

    @property
    def size(self) -> int:
        """The bytes that `sign` adds."""
        return len(self.key.name) + len(self._algorithm) + self._running.digest_size + 26

    def sign(self, wire: bytes, *, error: int = 0, at: int | None = None) -> bytes:
        now = int(self._now())
        other = now.to_bytes(6) if error == BADTIME else b""
        signed_at, ident = now if at is None else at, int.from_bytes(wire[:2])
        signature = Signature(self.key.name, self._algorithm, signed_at, TSIG_FUDGE, b"", ident, error, other)
        mac = self._mac(wire, signature)
        self._chain(mac)
        return signature._replace(mac=mac).append_to(wire)

    def verify(self, wire: bytes, signature: Signature | None) -> None:
        """Raises TsigError, or Malformed. Inside a stream, a message may be unsigned."""
        if signature is None:
            self._pass_unsigned(wire)
            return
        if signature.error and self._signed:
            raise TsigError(signature.error, self._complaint(signature))
        if (signature.key_name, signature.algorithm) != (self.key.name, self._algorithm):
            raise TsigError(BADKEY, "TSIG BADKEY: signed with another key or algorithm")
        length, whole = len(signature.mac), self._running.digest_size
        if length and not max(10, whole // 2) <= length <= whole:
            raise Malformed("the TSIG MAC has an impossible length")
        additionals = (int.from_bytes(wire[10:12]) - 1).to_bytes(2)
        mac = self._mac(
            signature.original_id.to_bytes(2) + wire[2:10] + additionals + wire[12 : signature.start], signature
        )
        if not length or not hmac.compare_digest(mac[:length], signature.mac):
            raise TsigError(BADSIG, "TSIG BADSIG: the signature does not verify")
        self._chain(signature.mac)
        if abs(signature.time - self._now()) > signature.fudge + 1:
            raise TsigError(BADTIME, self._skew(signature.time))
        if length < whole:
            raise TsigError(BADTRUNC, "TSIG BADTRUNC: the MAC is truncated")

    def _pass_unsigned(self, wire: bytes) -> None:
        if self._signed < 2:
            raise TsigError(BADSIG, "the reply is not signed with the TSIG key")
        if self.unsigned == MAX_UNSIGNED:
            raise TsigError(BADSIG, f"more than {MAX_UNSIGNED} messages in a row without TSIG")
        self.unsigned += 1
        self._running.update(wire)

    def _mac(self, wire: bytes, signature: Signature) -> bytes:
        digest = self._running.copy()  # A forged datagram must not spoil the check of the real one.
        digest.update(wire)
        digest.update(signature.variables() if self._signed < 2 else signature.timers())
        return digest.digest()

    def _chain(self, mac: bytes) -> None:
        self._running = hmac.new(self.key.secret, len(mac).to_bytes(2) + mac, self._hash)
        self._signed += 1
        self.unsigned = 0

    def _complaint(self, signature: Signature) -> str:
        if signature.error == BADTIME and len(signature.other) == 6:
            return self._skew(int.from_bytes(signature.other))
        return _PEER_ERRORS.get(signature.error, f"TSIG error {signature.error}")

    def _skew(self, theirs: int) -> str:
        ahead = theirs - int(self._now())
        return f"TSIG BADTIME: its clock is {abs(ahead)}s {'ahead of' if ahead > 0 else 'behind'} ours"
