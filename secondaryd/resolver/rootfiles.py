"""Files of root hints and of trust anchors, in zone-file syntax."""

import ipaddress
import os
from itertools import islice
from pathlib import Path

from secondaryd.content.masterfile.read import read_records
from secondaryd.errors import SecondarydError
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import AAAA, DNSKEY, DS, NS, A
from secondaryd.wire.name import ROOT
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

MAX_RECORDS = 10_000


def read_hints(path: Path, port: int = 53) -> tuple[UpstreamServer, ...]:
    """The addresses of the root's name servers. Raises SecondarydError."""
    records = _read(path)
    hosts = {record.rdata.lower() for record in records if record.rtype == NS and record.owner == ROOT}
    addresses = [r.rdata for r in records if r.rtype in (A, AAAA) and (r.owner.lower() in hosts or not hosts)]
    if not addresses:
        raise SecondarydError(f"{path}: no address of a root server")
    return tuple(UpstreamServer(str(ipaddress.ip_address(address)), port) for address in dict.fromkeys(addresses))


def read_anchors(path: Path) -> tuple[Record, ...]:
    """The file's DS and DNSKEY records. Raises SecondarydError."""
    anchors = tuple(record for record in _read(path) if record.rtype in (DS, DNSKEY))
    if not anchors:
        raise SecondarydError(f"{path}: no DS or DNSKEY record")
    from secondaryd.resolver.dnssec.signatures import is_usable_anchor

    if unusable := {r.owner.lower() for r in anchors} - {r.owner.lower() for r in anchors if is_usable_anchor(r)}:
        zone = name_to_text(min(unusable))
        raise SecondarydError(f"{path}: no anchor for {zone} is a zone key with a supported algorithm and digest")
    return anchors


def _read(path: Path) -> list[Record]:
    return read_record_file(path, MAX_RECORDS)


def read_record_file(path: Path, limit: int) -> list[Record]:
    """Names without a final dot are relative to $ORIGIN, or else to the root. Raises SecondarydError."""
    try:
        records = list(islice(read_records(path), limit + 1))
    except SecondarydError as error:
        raise error if os.access(path, os.R_OK) else SecondarydError(f"cannot read {error}") from None
    if len(records) > limit:
        raise SecondarydError(f"{path}: more than {limit:,} records")
    return records
