"""Keeping private addresses out of the answers for public names, so that a web page cannot reach into the site."""

from ipaddress import ip_network

from secondaryd.net.prefixes import Prefixes, pack_networks
from secondaryd.resolver.result import Result
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import AAAA, HTTPS, RRSIG, SVCB, A
from secondaryd.wire.ede import EDE_BLOCKED
from secondaryd.wire.name import ROOT, ancestors, name_end
from secondaryd.wire.record import Record

_NETWORKS = (
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.168.0.0/16 "
    "::/127 fc00::/7 fe80::/10"
)
_PRIVATE = Prefixes(pack_networks(map(ip_network, _NETWORKS.split())))
_MAPPED = bytes(10) + b"\xff\xff"
_HINT_SIZES = {4: 4, 6: 16}  # The keys ipv4hint and ipv6hint (RFC 9460 §7.3).


def filter_private(name: bytes, result: Result, settings: Settings) -> None:
    """It is the name in the question that must be private, or else an alias would get around the filter."""
    for above in ancestors(name):
        if above in settings.private_names or (
            above != ROOT and (above in settings.stubs or above in settings.forwarders)
        ):
            return
    if not (private := {record for record in result.answer if any(map(_is_private, _addresses_in(record)))}):
        return
    broken = {(record.owner, record.rtype) for record in private}
    result.answer = [
        record
        for record in result.answer
        if record not in private and not (record.rtype == RRSIG and (record.owner, record.covers) in broken)
    ]
    result.secure, result.error = False, (EDE_BLOCKED, "a private address was left out")


def _is_private(address: bytes) -> bool:
    return _PRIVATE.contains(address[12:] if address[:12] == _MAPPED else address)


def _addresses_in(record: Record) -> list[bytes]:
    rdata, found = record.rdata, []
    if record.rtype in (A, AAAA):
        return [rdata]
    at = name_end(rdata, 2, len(rdata)) if record.rtype in (SVCB, HTTPS) else -1
    while 0 < at <= len(rdata) - 4:
        size, end = _HINT_SIZES.get(int.from_bytes(rdata[at : at + 2])), at + 4 + int.from_bytes(rdata[at + 2 : at + 4])
        if size:
            found += [rdata[start : start + size] for start in range(at + 4, min(end, len(rdata)) - size + 1, size)]
        at = end
    return found
