"""Whether an entry's signatures and proofs bear it out, given its zone's keys. No I/O."""

from secondaryd.resolver.budget import Bogus, Budget
from secondaryd.resolver.cache.entry import INSECURE, NO_NAME, SECURE, Entry, Security
from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.cache.spans import MAX_ITERATIONS, Span, span_of
from secondaryd.resolver.dnssec.denial import Conclusion, Prover, among
from secondaryd.resolver.dnssec.signatures import check
from secondaryd.wire.constants import DNAME, DS, NS, NSEC, SOA
from secondaryd.wire.dnssec import Keys, Rrsig
from secondaryd.wire.ede import EDE_BOGUS, EDE_NSEC3_ITERATIONS, EDE_NSEC_MISSING
from secondaryd.wire.text import describe, name_to_text


class Validation:
    """What validation found. `spans` and `wildcard` can answer other questions too."""

    def __init__(self, security: Security, error: tuple[int, str] | None = None, zone: bytes = b"") -> None:
        self.security = security
        self.error = error
        self.zone = zone
        self.signatures: list[Rrsig] = []
        self.spans: list[Span] = []
        self.wildcard: bytes | None = None
        self.delegates = False


class EntryCheck:
    """One entry, held against the keys of the zone that signed it."""

    def __init__(self, entry: Entry, zone: bytes, keys: Keys, wall: float, max_skew: float, budget: Budget) -> None:
        self._entry = entry
        self._zone = zone
        self._keys = keys
        self._wall = wall
        self._budget = budget
        self._max_skew = max_skew
        self._validation = Validation(SECURE, None, zone)

    def run(self) -> Validation:
        """Raises Bogus."""
        rrset = self._entry.rrset
        if rrset is None:
            if prover := self._prover():
                self._check_denial(prover)
        elif source := self._check(rrset).source(rrset.name):
            if rrset.rtype in (DNAME, DS, NS, NSEC, SOA):
                raise Bogus(EDE_BOGUS, f"{describe(rrset.name, rrset.rtype)}: this type cannot come from a wildcard")
            if prover := self._prover():
                self._check_expansion(prover, source)
        else:
            self._check_proof()  # It is not needed, but it would go to the client under the AD flag.
        return self._validation

    def _check(self, rrset: RRset) -> Rrsig:
        rrsig = check(rrset, self._zone, self._keys, self._wall, self._max_skew, self._budget)
        self._validation.signatures.append(rrsig)
        return rrsig

    def _check_proof(self) -> list[Span]:
        spans = []
        for rrset in self._entry.proof:
            if self._check(rrset).source(rrset.name):
                raise Bogus(EDE_BOGUS, f"{describe(rrset.name, rrset.rtype)}: a proof cannot come from a wildcard")
            if rrset.rtype != SOA and (span := span_of(rrset, self._zone)):
                spans.append(span)
        return spans

    def _prover(self) -> Prover | None:
        """None if the zone's hashes cost too much to follow, which makes the entry insecure."""
        spans = self._check_proof()
        hashing = spans[0].hashing if spans else None
        if hashing and hashing.iterations > MAX_ITERATIONS:
            text = f"{name_to_text(self._zone)} uses {hashing.iterations} NSEC3 iterations"
            self._validation.security, self._validation.error = INSECURE, (EDE_NSEC3_ITERATIONS, text)
            return None
        self._validation.spans = [span for span in spans if span.hashing == hashing]
        return Prover(self._zone, hashing, among(self._validation.spans), self._budget.count_hash)

    def _check_denial(self, prover: Prover) -> None:
        name, rtype, no_name = self._entry.name, self._entry.rtype, self._entry.slot == NO_NAME
        denial = prover.deny(name, rtype)
        claimed = Conclusion.NO_NAME if no_name else Conclusion.NO_DATA
        # Under opt-out an unsigned delegation, and an empty non-terminal above one, have no record of their own.
        if denial is None or (denial.conclusion is not claimed and (no_name or not denial.opt_out)):
            subject = name_to_text(name) if no_name else describe(name, rtype)
            raise Bogus(EDE_NSEC_MISSING, f"{subject}: nothing proves that it does not exist")
        self._validation.delegates = denial.at_cut
        if denial.opt_out:
            self._validation.security = INSECURE

    def _check_expansion(self, prover: Prover, source: bytes) -> None:
        name = self._entry.name
        if (encloser := prover.allow_expansion(name, source)) is None:
            raise Bogus(EDE_NSEC_MISSING, f"{name_to_text(name)}: nothing proves that the wildcard applies")
        self._validation.wildcard = b"\1*" + source
        if encloser.opt_out:
            self._validation.security = INSECURE
