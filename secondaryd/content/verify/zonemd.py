"""Message digests for zones (RFC 8976)."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain

from secondaryd.content.errors import VerificationError
from secondaryd.content.verify.rrsets import Owner, RecordSource, owners
from secondaryd.wire.constants import NSEC, SOA, ZONEMD
from secondaryd.wire.dnssec import types_in
from secondaryd.wire.name import name_end
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Malformed, Record

_SIMPLE = 1
_HASHES = {1: hashlib.sha384, 2: hashlib.sha512}


def verify(origin: bytes, records: RecordSource, required: bool) -> None:
    """Raises VerificationError. Unless `required`, a zone with no digest of a known kind passes."""
    names = owners(origin, records)
    apex = next(names)
    digests = set(apex.rdatas(ZONEMD))
    known = sorted(rdata for rdata in digests if len(rdata) >= 6 and rdata[4] == _SIMPLE and rdata[5] in _HASHES)
    if not digests and _is_listed_in_nsec(apex):
        raise VerificationError("the ZONEMD record is missing, though the zone's NSEC record lists one")
    if not known:
        if required:
            kind = " with a scheme and hash that we know" if digests else ""
            raise VerificationError(f"there is no ZONEMD record{kind}, and one is required")
        return
    _check_signatures(apex)
    wanted = _usable(known, serial=apex.rdatas(SOA)[0][-20:-16])
    found = _digests(origin, chain([apex], names), wanted)
    if not any(found[algorithm] == digest for algorithm, digest in wanted.items()):
        raise VerificationError("the ZONEMD digest does not match the zone's content")


def _is_listed_in_nsec(apex: Owner) -> bool:
    with suppress(Malformed):
        return any(ZONEMD in types_in(rdata[name_end(rdata, 0, len(rdata)) :]) for rdata in apex.rdatas(NSEC))
    return False


def _check_signatures(apex: Owner) -> None:
    """No digest covers the signatures over ZONEMD itself. Dates and trust are left to `signatures`."""
    if any(record.covers == ZONEMD for records in apex.rrsets.values() for record in records):
        from secondaryd.content.verify.signatures import SignatureChecker, usable_keys

        if keys := usable_keys(apex):
            SignatureChecker(apex.name, keys, now=None).check(apex, [ZONEMD])


def _usable(known: list[bytes], serial: bytes) -> dict[int, bytes]:
    """§4, steps 4 and 5: the digests worth computing, by algorithm."""
    repeats = Counter(rdata[5] for rdata in known)
    usable, cause = {}, ""
    for rdata in known:
        if repeats[rdata[5]] > 1:
            cause = "two ZONEMD records have the same scheme and hash"
        elif rdata[:4] != serial:
            cause = f"the ZONEMD record is for serial {int.from_bytes(rdata[:4])}, not {int.from_bytes(serial)}"
        elif len(rdata) - 6 != (size := _HASHES[rdata[5]]().digest_size):
            cause = f"the ZONEMD digest has {len(rdata) - 6} bytes, not {size}"
        else:
            usable[rdata[5]] = rdata[6:]
    if not usable:
        raise VerificationError(cause)
    return usable


def _digests(origin: bytes, names: Iterable[Owner], algorithms: Iterable[int]) -> dict[int, bytes]:
    """§3.3.1."""
    hashes = {algorithm: _HASHES[algorithm]() for algorithm in algorithms}
    for owner in names:
        records: dict[tuple[int, bytes], bytes] = {}
        for record in chain.from_iterable(owner.rrsets.values()):
            if owner.name != origin or ZONEMD not in (record.rtype, record.covers):
                rdata = record.rdata if record.rtype == NSEC else canonical(record.rtype, record.rdata)  # RFC 6840 §5.1
                records.setdefault((record.rtype, rdata), Record(owner.name, record.rtype, record.ttl, rdata).to_wire())
        data = b"".join([records[key] for key in sorted(records)])
        for one in hashes.values():
            one.update(data)
    return {algorithm: one.digest() for algorithm, one in hashes.items()}
