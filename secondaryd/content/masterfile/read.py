# cython: wraparound=False
"""A zone file as a stream of records that make one sound zone."""

from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

from secondaryd import log
from secondaryd.content.masterfile.parser import ParsedRecords, Parser, ZoneFileError
from secondaryd.content.masterfile.scanner import records_in
from secondaryd.wire.constants import CNAME, DNAME, NSEC, NSEC3, RRSIG, SOA
from secondaryd.wire.name import ROOT, is_within, name_end
from secondaryd.wire.octets import cut, same
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text, type_to_text

__all__ = ["ZoneFile", "ZoneFileError", "read_records", "read_zone"]

MAX_OUTSIDE = 10_000


def read_zone(path: Path, origin: bytes, include_dir: Path | None = None) -> Iterator[Record]:
    """Raises ZoneFileError, perhaps only after the last record. The first few warnings are logged."""
    zone = ZoneFile(path, origin, include_dir=include_dir)
    for batch in zone.batches():
        yield from batch.records
    zone.log_warnings()


def read_records(path: Path) -> Iterator[Record]:
    """For a file that is no zone, such as trust anchors. Raises ZoneFileError."""
    return iter(Parser(path, ROOT, default_ttl=0))


class ZoneFile(Parser):
    """Gives the SOA once, and no record from outside the zone. Other repeats are for the store to drop.

    `size` counts the bytes of the owners and data so far.
    To find a CNAME beside other data it keeps only hashes: eight bytes for each name that has no CNAME.
    """

    def __init__(
        self, path: Path, origin: bytes, *, include_dir: Path | None = None, collect_errors: bool = False
    ) -> None:
        super().__init__(path, origin, include_dir=include_dir, collect_errors=collect_errors)
        self._apex = origin.lower()
        self.soa: Record | None = None
        self.size = self._soa_line = 0
        self._singletons: dict[int, dict[int, tuple[int, Path, int]]] = {CNAME: {}, DNAME: {}}
        self._with_data = array("l")
        self._outside = 0
        self._owner_state = b"", False, 0, False  # The last owner, whether it is in the zone, its hash, and if noted.

    def batches(self) -> Iterator[ParsedRecords]:
        for batch in super().batches():
            yield self._checked(batch)
        self._finish()

    def log_warnings(self) -> None:
        for warning in self.warnings[:3]:
            event = "record left out" if warning.cause.endswith("left out") else "doubtful record"
            log.warning(event, zone=self._apex, at=warning.where, reason=warning.cause)

    def _checked(self, batch: ParsedRecords) -> ParsedRecords:
        left_out = _check_records(self, batch.wire, batch.lines)
        if not left_out:
            return batch
        kept = [record.to_wire() for index, record in enumerate(batch.records) if index not in left_out]
        return ParsedRecords(b"".join(kept), [line for index, line in enumerate(batch.lines) if index not in left_out])

    def _admit(self, record: Record, inside: bool, key: int) -> bool:
        if record.rtype == SOA and (inside or self.soa is None):
            return self._take_soa(record)
        if inside:
            self._check_singleton(record, key)
        else:
            self._leave_out(record.owner)
        return inside

    def _take_soa(self, record: Record) -> bool:
        """A saved transfer ends with its SOA again."""
        if record.owner.lower() != self._apex:
            owner, apex = name_to_text(record.owner), name_to_text(self._apex)
            advice = "; is a last dot missing?" if owner.lower() == apex + apex else ""
            raise ZoneFileError(self.file, self.line, f"the SOA record is for {owner}, but the zone is {apex}{advice}")
        if self.soa is None:
            self.soa, self._soa_line = record, self.line
            return True
        if canonical(SOA, record.rdata) != canonical(SOA, self.soa.rdata):
            self.fail(f"a second SOA record, unlike the one in line {self._soa_line}")
        return False

    def _leave_out(self, owner: bytes) -> None:
        cause = f"{name_to_text(owner)} is outside the zone"
        self._outside += 1
        if self._outside > MAX_OUTSIDE:
            raise ZoneFileError(self.file, self.line, f"{cause}, like {MAX_OUTSIDE:,} records before it")
        self.warn(f"{cause}, and is left out")

    def _check_singleton(self, record: Record, key: int) -> None:
        target = hash(record.rdata.lower())
        first = self._singletons[record.rtype].setdefault(key, (target, self.file, self.line))
        if first[0] != target:
            rtype = type_to_text(record.rtype)
            self.fail(f"{name_to_text(record.owner)} has a {rtype} already ({self._at(first)}), and can have only one")

    def _at(self, singleton: tuple[int, Path, int]) -> str:
        _, file, line = singleton
        return f"line {line}" if file == self.file else f"{file}:{line}"

    def _finish(self) -> None:
        self.line = 0
        if self.soa is None and not self.errors:
            self.fail(f"there is no SOA record for {name_to_text(self._apex)}")
        aliases = self._singletons[CNAME]
        clashes = aliases.keys() & self._with_data if aliases else ()
        for location in sorted(aliases[key][1:] for key in clashes):
            self.file, self.line = location
            self.fail("a CNAME must stand alone, but this name has other data above")


def _check_records(zone: ZoneFile, wire: bytes, lines: Sequence[int]) -> set[int]:
    """Returns the places of those to leave out. It is not a method, so that it can be compiled with types."""
    aliases = zone._singletons[CNAME]
    apex = zone._apex
    with_data = array("l", [0]) * len(lines)
    keys = with_data  # Compiled, this is a view that takes numbers without making objects of them.
    count = 0
    owner, inside, key, noted = zone._owner_state
    left_out: set[int] = set()
    size = 0
    end = 0
    for index in range(len(lines)):
        start = end
        if not (owner and same(wire, start, owner, 0, len(owner))):
            owner = cut(wire, start, name_end(wire, start, len(wire)))
            inside = is_within(owner, apex)
            key = hash(owner.lower() if _has_capitals(owner) else owner)
            noted = False
        at = start + len(owner)
        rtype = wire[at] << 8 | wire[at + 1]
        end = at + 10 + (wire[at + 8] << 8 | wire[at + 9])
        if rtype in (SOA, CNAME, DNAME) or not inside:
            zone.line = lines[index]
            if not zone._admit(records_in(cut(wire, start, end))[0], inside, key):
                left_out.add(index)
                continue
        if not noted and _is_other_data(rtype):
            noted = True
            if aliases and key in aliases:
                zone.line = lines[index]
                zone.fail(f"{name_to_text(owner)} has a CNAME ({zone._at(aliases[key])}), so it can have no other data")
            else:
                keys[count] = key
                count += 1
        size += end - start - 10
    zone._owner_state = owner, inside, key, noted
    zone._with_data += with_data[:count]
    zone.size += size
    return left_out


def _is_other_data(rtype: int) -> bool:
    """SIG, KEY and NXT may stand beside a CNAME too (RFC 2181 §10.1)."""
    return rtype not in (CNAME, RRSIG, NSEC, NSEC3, 24, 25, 30)


def _has_capitals(name: bytes) -> bool:
    at = 0
    while at < len(name) and not 65 <= name[at] <= 90:
        at += 1
    return at < len(name)
