"""Whether a validating resolver would accept every answer from a zone (RFC 4035 §2)."""

import math
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from secondaryd.content.errors import VerificationError
from secondaryd.content.masterfile.read import ZoneFileError, read_records
from secondaryd.content.verify.chains import chain_of
from secondaryd.content.verify.rrsets import Owner, RecordSource, owners
from secondaryd.wire.algorithms import verifies
from secondaryd.wire.constants import DNSKEY, DS, RRSIG
from secondaryd.wire.dnssec import ALGORITHMS, DIGESTS, MAX_CHECKS_PER_RRSET, Keys, Rrsig, signed_labels
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import describe, name_to_text

MAX_CHECKS_PER_NAME = 512


class Validity(NamedTuple):
    """The span of wall-clock time in which some signatures all hold."""

    start: float = -math.inf
    end: float = math.inf


def verify(origin: bytes, records: RecordSource, now: float, anchors: Sequence[Path] = ()) -> Validity:
    """Each RRset needs one signature that holds at `now`, and the NSEC or NSEC3 chain must be whole.

    With `anchors`, a key that they name must sign the zone's keys. Raises VerificationError.
    """
    names = owners(origin, records)
    apex = next(names)
    checker = checker_for(apex, now, anchors)
    try:
        denial = chain_of(apex)
        for owner in chain([apex], names):
            checker.check(owner, sorted(owner.signed_types()))
            denial.add(owner)
        denial.finish(records)
    except Malformed as error:
        raise VerificationError(f"the denial chain has a {error}") from None
    return checker.validity


def checker_for(apex: Owner, now: float, anchors: Sequence[Path]) -> "SignatureChecker":
    """One with the zone's keys, once any anchors have vouched for them. Raises VerificationError."""
    if not (keys := usable_keys(apex)):
        raise VerificationError("the zone has no DNSKEY record" + " of an algorithm we know" * (DNSKEY in apex.rrsets))
    checker = SignatureChecker(apex.name, keys, now)
    if anchors:
        anchored = SignatureChecker(
            apex.name, _trusted_keys(apex.name, keys, anchors), now, "a key with a trust anchor"
        )
        anchored.check(apex, [DNSKEY])
        checker.narrow(anchored.validity)
    return checker


def usable_keys(apex: Owner) -> list[bytes]:
    return [key for key in apex.rdatas(DNSKEY) if len(key) > 4 and key[3] in ALGORITHMS]


def _trusted_keys(origin: bytes, keys: list[bytes], files: Sequence[Path]) -> list[bytes]:
    try:
        records = [record for file in files for record in read_records(file) if record.owner.lower() == origin]
    except ZoneFileError as error:
        raise VerificationError(f"bad trust anchors: {error}") from None
    if not any(record.rtype in (DS, DNSKEY) for record in records):
        raise VerificationError(f"trust_anchors has no DS or DNSKEY record for {name_to_text(origin)}")
    digests = [one.rdata for one in records if one.rtype == DS and len(one.rdata) > 4 and one.rdata[3] in DIGESTS]
    trusted = Keys(keys).vouched_for(origin, digests)
    trusted += [record.rdata for record in records if record.rtype == DNSKEY and record.rdata in keys]
    if not trusted:
        raise VerificationError("none of the zone's keys matches a trust anchor")
    return trusted


class SignatureChecker:
    """Checks signatures against some keys. If `now` is None their dates do not count."""

    def __init__(self, origin: bytes, keys: list[bytes], now: float | None, whose: str = "a key of the zone") -> None:
        self._origin, self._keys, self._now, self._whose = origin, Keys(keys), now, whose
        self._checks_left = 0
        self.validity = Validity()  # Of the signatures that have been accepted.

    def narrow(self, other: Validity) -> None:
        self.validity = Validity(max(self.validity.start, other.start), min(self.validity.end, other.end))

    def check(self, owner: Owner, rtypes: Iterable[int]) -> None:
        """Raises VerificationError."""
        signatures: dict[int, list[bytes]] = {}
        for record in owner.rrsets.get(RRSIG, ()):
            signatures.setdefault(record.covers, []).append(record.rdata)
        self._checks_left = MAX_CHECKS_PER_NAME
        for rtype in rtypes:
            if cause := self._rrset_error(owner, rtype, signatures.get(rtype, [])):
                raise VerificationError(f"{describe(owner.name, rtype)}: {cause}")

    def _rrset_error(self, owner: Owner, rtype: int, signatures: list[bytes]) -> str | None:
        cause = f"no signature is by {self._whose}" if signatures else "there is no signature"
        floor = max(0, self._checks_left - MAX_CHECKS_PER_RRSET)
        for rrsig in self._applicable(owner.name, signatures):
            for key in self._keys.named(rrsig.key_tag, rrsig.algorithm):
                if validity_error := self._validity_error(rrsig):
                    cause = f"the signature by key {rrsig.key_tag} {validity_error}"
                    continue
                if self._checks_left == floor:
                    return "it takes too many tries to find a good signature"
                self._checks_left -= 1
                data = rrsig.signed_data(owner.name, owner.rdatas(rtype))
                if verifies(rrsig.algorithm, key[4:], rrsig.signature, data):
                    if self._now is not None:
                        now = int(self._now)
                        self.narrow(Validity(now - (now - rrsig.inception) % (1 << 32), now + rrsig.seconds_left(now)))
                    return None
                cause = f"the signature by key {rrsig.key_tag} does not verify"
        return cause

    def _applicable(self, name: bytes, signatures: list[bytes]) -> Iterable[Rrsig]:
        for rdata in signatures:
            try:
                rrsig = Rrsig.from_rdata(rdata)
            except Malformed:
                continue
            if rrsig.signer == self._origin and rrsig.labels == signed_labels(name):
                yield rrsig

    def _validity_error(self, rrsig: Rrsig) -> str | None:
        if self._now is None:
            return None
        if rrsig.seconds_left(self._now) < 0:
            return f"expired at {_date(rrsig.expiration)}"
        return None if rrsig.has_begun(self._now) else f"is not valid until {_date(rrsig.inception)}"


def _date(timestamp: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(timestamp))
