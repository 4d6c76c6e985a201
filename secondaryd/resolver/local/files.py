"""The operator's own records, from zone files and hosts files."""

import ipaddress
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from secondaryd.errors import SecondarydError, reason
from secondaryd.resolver.rootfiles import read_record_file
from secondaryd.textfile import read_text
from secondaryd.wire.constants import AAAA, CNAME, DNAME, NS, NSEC, PTR, RRSIG, SOA, A
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record
from secondaryd.wire.text import describe, name_from_text, name_to_text

MAX_LOCAL_RECORDS = 250_000
HOSTS_TTL = 60


def read_local(zone_files: Iterable[Path], hosts_files: Iterable[Path]) -> tuple[Record, ...]:
    """Owners are in lower case. Raises SecondarydError."""
    records: list[Record] = []
    sources = [(path, _read_zone_file(path)) for path in zone_files]
    for path, found in sources + [(path, read_hosts(path)) for path in hosts_files]:
        records += islice(found, MAX_LOCAL_RECORDS + 1)
        if len(records) > MAX_LOCAL_RECORDS:
            raise SecondarydError(f"{path}: more than {MAX_LOCAL_RECORDS:,} local records in all")
        if problem := _problem(records):
            raise SecondarydError(f"{path}: {problem}")
    return tuple(records)


def read_hosts(path: Path) -> Iterator[Record]:
    """An address for each name, and for each address a PTR record with its first name. Raises SecondarydError."""
    try:
        lines = read_text(path).split("\n")
    except OSError as error:
        raise SecondarydError(f"cannot read {path}: {reason(error)}") from None
    named: set[bytes] = set()
    for number, line in enumerate(lines, 1):
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            address = ipaddress.ip_address(words[0].partition("%")[0])
            names = [name_from_text(word).lower() for word in words[1:]]
        except ValueError as error:
            raise SecondarydError(f"{path}:{number}: {error}") from None
        if not names:
            raise SecondarydError(f"{path}:{number}: the address has no name")
        for name in names:
            yield Record(name, A if address.version == 4 else AAAA, HOSTS_TTL, address.packed)
        if address.packed not in named and not address.is_unspecified:
            named.add(address.packed)
            yield Record(name_from_text(address.reverse_pointer), PTR, HOSTS_TTL, names[0])


def _read_zone_file(path: Path) -> Iterator[Record]:
    """Local answers are never validated, so a signed file's proofs are of no use."""
    for record in read_record_file(path, MAX_LOCAL_RECORDS):
        if record.rtype not in (RRSIG, NSEC):
            yield record._replace(owner=record.owner.lower())


def _problem(records: list[Record]) -> str | None:
    apexes = {record.owner for record in records if record.rtype == SOA}
    aliases = {record.owner: record.rdata.lower() for record in records if record.rtype == CNAME}
    for owner, rtype, _, rdata, _ in records:
        if owner in aliases and (rtype != CNAME or rdata.lower() != aliases[owner]):
            return f"{name_to_text(owner)} has a CNAME record and other data"
        if rtype == DNAME or (rtype == NS and owner not in apexes and not apexes.isdisjoint(ancestors(owner))):
            return f'{describe(owner, rtype)}: local records cannot hand on a subtree; use "stub" or a wildcard'
    return None
