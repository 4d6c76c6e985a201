"""What is legal enough to serve, but probably not what the zone's author meant."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from secondaryd.wire.constants import (
    AAAA,
    CNAME,
    DNAME,
    DS,
    MAX_TTL,
    MX,
    NS,
    NSEC,
    NSEC3,
    NSEC3PARAM,
    PTR,
    RRSIG,
    SOA,
    SRV,
    A,
)
from secondaryd.wire.name import ROOT, ancestors, is_within, parent
from secondaryd.wire.rdata import first_name, names_end, names_in
from secondaryd.wire.record import Record, Soa, denial_ttl
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import describe, name_to_text, type_to_text

_DIGEST_SIZES = {b"\1": 20, b"\2": 32, b"\4": 48}
_AT_A_CUT = {NS, DS, NSEC, RRSIG, A, AAAA}


class LintWarning(NamedTuple):
    """`record` is the position of the record that shows it, counted from 0."""

    record: int
    text: str


def denial_ttls(soa: Record, records: Iterable[Record]) -> Iterator[LintWarning]:
    """RFC 9077 §3: an NSEC or NSEC3 record's TTL is the lesser of the SOA's TTL and its MINIMUM field."""
    proper = denial_ttl(soa)
    found = _WarningCounts()
    for index, record in enumerate(records):
        if record.rtype in (NSEC, NSEC3) and record.ttl != proper:
            too_long = record.ttl > proper
            harm = "resolvers may go on denying a new name for too long" if too_long else "denials are cached less"
            rule = f"RFC 9077 wants {proper}, the lesser of the SOA's TTL and MINIMUM"
            subject = describe(record.owner, record.rtype)
            found.add(f"longer: {too_long}", index, f"{subject} has TTL {record.ttl}, but {rule}; {harm}")
    return found.warnings()


def lint(origin: bytes, records: list[Record], now: float) -> list[LintWarning]:
    """The records make a whole zone, in any order. Each kind of warning is given once, with a count."""
    at, soa = next((index, record) for index, record in enumerate(records) if record.rtype == SOA)
    zone, found = _ZoneContext(origin, records), _WarningCounts()
    for index, record in enumerate(records):
        for kind, text in (*_record_warnings(origin, record, now), *zone.in_context(record)):
            found.add(kind, index, f"{describe(record.owner, record.rtype)} {text}")
    warnings = [*denial_ttls(soa, records), *found.warnings()]
    warnings += [LintWarning(at, text) for text in _timers(Soa.from_rdata(soa.rdata))]
    if not zone.has(origin, NS):
        warnings.append(LintWarning(at, "the zone has no NS record at its apex, so BIND will not take it"))
    return sorted(warnings)


class _WarningCounts:
    def __init__(self) -> None:
        self._first: dict[str, LintWarning] = {}
        self._counts = Counter[str]()

    def add(self, kind: str, index: int, text: str) -> None:
        self._first.setdefault(kind, LintWarning(index, text))
        self._counts[kind] += 1

    def warnings(self) -> Iterator[LintWarning]:
        for kind, (index, text) in self._first.items():
            more = self._counts[kind] - 1
            yield LintWarning(index, f"{text} (and {more:,} more like it)" if more else text)


def _timers(soa: Soa) -> Iterator[str]:
    if soa.expire < soa.refresh + soa.retry:
        yield f"SOA expire ({soa.expire}) is below refresh plus retry, so one failed refresh can expire a secondary"
    if soa.retry > soa.refresh:
        yield f"SOA retry ({soa.retry}) is above refresh ({soa.refresh}); are they swapped?"


def _target(record: Record) -> bytes | None:
    """The name that a well-formed record points to."""
    if record.rtype not in (NS, CNAME, PTR, MX, SRV, DNAME) or not _is_well_formed(record):
        return None
    return record.rdata[first_name(record.rtype, record.rdata, 0, len(record.rdata)) :].lower()


def _is_well_formed(record: Record) -> bool:
    rtype, rdata = record.rtype, record.rdata
    if rtype in (A, AAAA):
        return len(rdata) == (4 if rtype == A else 16)
    return not names_in(rtype) or names_end(rtype, rdata, first_name(rtype, rdata, 0, len(rdata)), len(rdata)) >= 0


def _record_warnings(origin: bytes, record: Record, now: float) -> Iterator[tuple[str, str]]:
    doubled = origin[:-1] + origin
    if not _is_well_formed(record):
        yield "malformed", f"is not valid {type_to_text(record.rtype)} data; other servers may refuse the zone"
    elif record.rtype == RRSIG and is_newer(int(now) & 0xFFFFFFFF, int.from_bytes(record.rdata[8:12])):
        yield "expired", "has expired; sign the zone again"
    elif record.rtype == DS and (size := _DIGEST_SIZES.get(record.rdata[3:4], 0)) not in (0, len(record.rdata) - 4):
        digits = 2 * len(record.rdata) - 8
        yield "digest", f"should have a digest of {2 * size} hex digits, not {digits}; BIND will not take the zone"
    if origin != ROOT and any(name and is_within(name, doubled) for name in (record.owner, _target(record))):
        yield "doubled", "has the zone's name twice in a name; is a last dot missing?"
    if record.ttl > MAX_TTL:
        yield "huge", f"has a TTL above {MAX_TTL}, which resolvers may take for 0"
    if record.rtype == NSEC3PARAM and (iterations := int.from_bytes(record.rdata[2:4])):
        yield "iterations", f"has {iterations} extra iterations; RFC 9276 wants 0"


class _ZoneContext:
    def __init__(self, origin: bytes, records: list[Record]) -> None:
        self._origin = origin
        self._ttls: dict[tuple[bytes, int], int] = {}
        for record in records:
            self._ttls.setdefault((record.owner.lower(), record.rtype), record.ttl)
        self._covers = {name for name, rtype in self._ttls if rtype == DNAME or (rtype == NS and name != origin)}

    def has(self, name: bytes, *rtypes: int) -> bool:
        return any((name, rtype) in self._ttls for rtype in rtypes)

    def _cover_of(self, name: bytes) -> bytes | None:
        """The delegation or DNAME above a name."""
        return next((above for above in ancestors(name)[1:] if above in self._covers), None) if self._covers else None

    def in_context(self, record: Record) -> Iterator[tuple[str, str]]:
        name, rtype = record.owner.lower(), record.rtype
        is_cut = name != self._origin and self.has(name, NS)
        if rtype != RRSIG and record.ttl != (first := self._ttls[name, rtype]):
            yield "ttls", f"has the TTLs {first} and {record.ttl}; the lowest is served"
        if (cover := self._cover_of(name)) and rtype not in (NSEC3, RRSIG):
            if rtype not in (A, AAAA) or self.has(cover, DNAME):
                yield "hidden", f"is never served, as it lies below the delegation or DNAME at {name_to_text(cover)}"
        elif is_cut and rtype not in _AT_A_CUT:
            yield "hidden", "is never served, as the name is delegated"
        elif rtype == DS and not is_cut:
            yield "ds", "is not at a delegation; a zone's own DS belongs in its parent"
        elif rtype in (NS, MX, SRV) and (target := _target(record)) and target != ROOT:
            yield from self._host(record, target)

    def _host(self, record: Record, target: bytes) -> Iterator[tuple[str, str]]:
        if not is_within(target, self._origin) or self.has(target, A, AAAA):
            return
        if self.has(target, CNAME):
            yield "alias", f"points to {name_to_text(target)}, which is a CNAME (RFC 2181 §10.3)"
        elif target in self._covers or self._cover_of(target):
            if record.rtype == NS and is_within(target, record.owner) and record.owner.lower() != self._origin:
                yield "glue", f"points to {name_to_text(target)}, which has no glue address"
        elif not any(self.has(b"\1*" + above, A, AAAA, CNAME) for above in ancestors(parent(target))):
            yield "address", f"points to {name_to_text(target)}, which has no address"
