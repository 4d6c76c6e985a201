"""NSEC and NSEC3 records, both seen as a span of an ordered ring in which nothing exists."""

import base64
import binascii
from typing import NamedTuple

from secondaryd.resolver.cache.rrset import RRset
from secondaryd.wire.constants import ANY, CNAME, DNAME, DS, NS, NSEC, SOA
from secondaryd.wire.dnssec import Hashing
from secondaryd.wire.name import ROOT, is_within, name_end, parent, sort_key

MAX_ITERATIONS = 50  # Above this a zone's denials count as unsigned (RFC 9276 §3.2).
_SHA1, _HASH_SIZE = 1, 20


class Types(bytes):
    """A type bitmap (RFC 4034 §4.1.2)."""

    __slots__ = ()

    def has(self, rtype: int) -> bool:
        window, byte, at = rtype >> 8, (rtype & 255) >> 3, 0
        while at + 2 <= len(self):
            if self[at] == window:
                bits = self[at + 2 : at + 2 + self[at + 1]]
                return byte < len(bits) and bool(bits[byte] & 0x80 >> (rtype & 7))
            at += 2 + self[at + 1]
        return False

    def is_cut(self) -> bool:
        """Whether this is the parent's side of a delegation."""
        return self.has(NS) and not self.has(SOA)

    def ends_zone(self) -> bool:
        """Whether the zone has no say about the names below (RFC 6840 §4.1)."""
        return self.is_cut() or self.has(DNAME)

    def deny(self, name: bytes, rtype: int) -> bool:
        """At a cut, the parent speaks only for DS, and the child for all else."""
        if self.has(rtype) or self.has(CNAME):
            return False
        if rtype == DS:
            return name == ROOT or not self.has(SOA)
        return not self if rtype == ANY else not self.is_cut()


class Span(NamedTuple):
    """`start` and `end` are sort keys for NSEC, and hashes for NSEC3. Both exist, and nothing between them does."""

    start: bytes
    end: bytes
    types: Types
    rrset: RRset
    hashing: Hashing | None = None
    opt_out: bool = False

    def covers(self, point: bytes) -> bool:
        if self.start < self.end:
            return self.start < point < self.end
        return point > self.start or point < self.end


def span_of(rrset: RRset, zone: bytes) -> Span | None:
    """None for a record that is malformed, out of place, or of a kind that must be ignored (RFC 5155 §8.1, §8.2)."""
    if len(rrset.rdatas) != 1 or not is_within(rrset.name, zone):
        return None
    return _nsec(rrset, zone) if rrset.rtype == NSEC else _nsec3(rrset, zone)


def _nsec(rrset: RRset, zone: bytes) -> Span | None:
    rdata = rrset.rdatas[0]
    at = name_end(rdata, 0, len(rdata))
    if at < 0 or not is_within(rdata[:at], zone):
        return None
    span = Span(sort_key(rrset.name), sort_key(rdata[:at]), Types(rdata[at:]), rrset)
    return span if span.start < span.end or span.end == sort_key(zone) else None


def _nsec3(rrset: RRset, zone: bytes) -> Span | None:
    rdata, name = rrset.rdatas[0], rrset.name
    if len(rdata) < 6 or rdata[0] != _SHA1 or rdata[1] > 1 or name[0] != 32 or parent(name) != zone:
        return None
    at = 6 + rdata[4]
    if len(rdata) < at + _HASH_SIZE or rdata[at - 1] != _HASH_SIZE:
        return None
    try:
        start = base64.b32hexdecode(name[1:33], casefold=True)
    except binascii.Error:
        return None
    hashing = Hashing(rdata[5 : at - 1], int.from_bytes(rdata[2:4]))
    return Span(start, rdata[at : at + _HASH_SIZE], Types(rdata[at + _HASH_SIZE :]), rrset, hashing, bool(rdata[1]))
