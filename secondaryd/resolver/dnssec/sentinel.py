"""The root key sentinel (RFC 8509), with which users can learn which root keys their resolver trusts."""

import re

from secondaryd.resolver.dnssec.anchors import Anchors
from secondaryd.wire.constants import AAAA, DNSKEY, DS, A
from secondaryd.wire.dnssec import key_tag
from secondaryd.wire.name import ROOT

_SHORTEST = len("root-key-sentinel-is-ta-00000")
_SENTINEL = re.compile(rb"(?:\x1droot-key-sentinel-(is)|\x1eroot-key-sentinel-not)-ta-(\d{5})")


def withholds(name: bytes, rtype: int, anchors: Anchors) -> bool:
    """Whether a secure answer must become SERVFAIL, because what its first label says of our anchors is false."""
    if name[0] < _SHORTEST or rtype not in (A, AAAA) or (match := _SENTINEL.match(name)) is None:
        return False
    tags = {int.from_bytes(ds[:2]) for ds in anchors.at(ROOT, DS)} | set(map(key_tag, anchors.at(ROOT, DNSKEY)))
    return (int(match[2]) in tags) != bool(match[1])
