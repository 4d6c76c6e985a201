"""Files of root hints and of trust anchors, in zone-file syntax."""

import ipaddress
from pathlib import Path

from secondaryd.errors import SecondarydError, reason
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.textfile import read_text
from secondaryd.wire.constants import AAAA, DNSKEY, DS, NS, A
from secondaryd.wire.name import ROOT
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

MAX_FILE = 1 << 20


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
    import dns.exception
    import dns.zonefile

    try:
        rrsets = dns.zonefile.read_rrsets(read_text(path, MAX_FILE), rdclass=None, default_ttl=0)
    except OSError as error:
        raise SecondarydError(f"cannot read {path}: {reason(error)}") from None
    except (dns.exception.DNSException, ValueError) as error:
        cause = str(error).removeprefix("<input>:")
        raise SecondarydError(f"{path}:{'' if cause[:1].isdigit() else ' '}{cause}") from None
    return [
        Record(rrset.name.to_wire() or ROOT, int(rrset.rdtype), rrset.ttl, rdata.to_wire() or b"")
        for rrset in rrsets
        for rdata in rrset
    ]
