"""The sender's side of the DNSSEC profile (draft-powers-dnsop-expire-00 §5.2). Import it late: it is slow to load."""

import secrets
import time
from collections.abc import Callable
from pathlib import Path

from secondaryd.fanout.drivers.keyfile import read_key
from secondaryd.wire.constants import AAAA, CLASS_NONE, MX, RRSIG, SOA, SRV, A
from secondaryd.wire.dnssec import RRSIG_FIELDS
from secondaryd.wire.expire import soa_of
from secondaryd.wire.message import Message
from secondaryd.wire.name import label_count
from secondaryd.wire.record import Record

# A signature is valid this long before and after it is made, which allows for clocks as TSIG's fudge does.
LEEWAY = 300
_SOA_REUSE = 30
_SOA_NUMBERS = 20


class Signer:
    """Signs for one zone. Raises SecondarydError if the key cannot be read."""

    def __init__(self, path: Path, origin: bytes, now: Callable[[], float] = time.time) -> None:
        self._key = read_key(path)
        self._origin = origin.lower()
        self._now = now
        self._signed_soa: tuple[Record, int, list[Record]] | None = None

    def sign(self, message: Message) -> Message:
        """Add the synthetic RRset and the signatures to a message from `build`, which must have the SOA."""
        soa, now = soa_of(message), int(self._now())
        if soa is None or message.question is None:
            raise ValueError("the DNSSEC profile needs a question and the zone's SOA")
        name, rtype, _ = message.question
        # Class NONE, so that the signed record can never pass for zone data.
        synthetic = Record(name.lower(), rtype, 0, _nonce(rtype), CLASS_NONE)
        message.answer = self._with_signatures(synthetic, now)
        message.additional = self._soa_records(soa, now)
        return message

    def _soa_records(self, soa: Record, now: int) -> list[Record]:
        period = now // _SOA_REUSE
        if self._signed_soa is None or self._signed_soa[:2] != (soa, period):
            rdata = soa.rdata[:-_SOA_NUMBERS].lower() + soa.rdata[-_SOA_NUMBERS:]
            # With a TTL of 0 it would itself be a synthetic RRset, good for expiring the SOA.
            canonical = Record(self._origin, SOA, max(soa.ttl, 1), rdata)
            self._signed_soa = soa, period, self._with_signatures(canonical, now)
        return list(self._signed_soa[2])

    def _with_signatures(self, record: Record, now: int) -> list[Record]:
        """`record` is in canonical form."""
        records = [record]
        expiration, inception = (now + LEEWAY) & 0xFFFFFFFF, (now - LEEWAY) & 0xFFFFFFFF
        for tag in self._key.tags:
            fields = record.rtype, self._key.algorithm, label_count(record.owner), record.ttl, expiration, inception
            head = RRSIG_FIELDS.pack(*fields, tag) + self._origin
            records.append(record._replace(rtype=RRSIG, rdata=head + self._key.private.sign(head + record.to_wire())))
        return records


def _nonce(rtype: int) -> bytes:
    """RDATA that makes each message new to the replay check. It is well formed for the common types."""
    if rtype in (A, AAAA):
        return secrets.token_bytes(4 if rtype == A else 16)
    name = b"\x10" + secrets.token_hex(8).encode() + b"\0"
    if rtype == SOA:
        return name + bytes(1 + _SOA_NUMBERS)
    return bytes({MX: 2, SRV: 6}.get(rtype, 0)) + name
