"""The answering algorithm: RFC 1034 §4.3.2, with wildcards (4592), DNAME (6672) and DNSSEC (4035)."""

from secondaryd.answer.codes import ALIAS, CUT, FOUND, MISSING
from secondaryd.answer.denial import Proofs
from secondaryd.answer.sections import Sections
from secondaryd.answer.templates import Templates
from secondaryd.answer.zone_view import ZoneView
from secondaryd.store.data.node import find, lowest_ttl, next_entry, rdata_end, rdata_start, type_at
from secondaryd.wire.constants import (
    AAAA,
    ANY,
    CNAME,
    DNAME,
    DS,
    MX,
    NOERROR,
    NS,
    NSEC,
    NXDOMAIN,
    RRSIG,
    SERVFAIL,
    SOA,
    SRV,
    YXDOMAIN,
    A,
)
from secondaryd.wire.name import is_within, name_end
from secondaryd.wire.rdata import first_name

MAX_CHAIN = 32
MAX_OPTIONAL_TARGETS = 32
_NO_RESULT_YET = -1


class ZoneLookup:
    """Writes the three sections of one response at a time.

    Afterwards, `qname[subject:]` is the name that the response is really about, for rate limiting.
    """

    def __init__(self, sections: Sections, templates: Templates) -> None:
        self._sections = sections
        self._templates = templates
        self._proofs = Proofs()
        self._target = b""
        self._dnames: set[bytes] = set()
        self.authoritative = False
        self.answers = self.authorities = self.additionals = self.subject = 0

    def resolve(self, zone: ZoneView, qname: bytes, qtype: int) -> int:
        """Returns the RCODE. `qname` is in lower case."""
        zone.read_apex()
        self._sections.compress_against(0)
        self._sections.denial_ttl = zone.negative_ttl
        if self._sections.dnssec:
            self._proofs.clear()
        self.authoritative = True
        self.answers = self.authorities = self.additionals = self.subject = 0
        if self._dnames:
            self._dnames.clear()
        rcode = self._step(zone, qname, qname, qtype)
        if rcode == _NO_RESULT_YET:
            rcode = self._follow(zone, qname, qtype)
        return rcode

    def _follow(self, zone: ZoneView, qname: bytes, qtype: int) -> int:
        """Go along a chain of aliases until it ends, loops or leaves the zone."""
        subject = self.subject
        seen = {qname}
        rcode = _NO_RESULT_YET
        while rcode == _NO_RESULT_YET:
            name = self._target.lower()
            if name in seen or len(seen) >= MAX_CHAIN or not _is_name_in(name, zone.origin):
                rcode = self._finish(zone, NOERROR)
            else:
                seen.add(name)
                rcode = self._step(zone, name, self._target, qtype)
        self.subject = subject
        return rcode

    def _step(self, zone: ZoneView, name: bytes, spelled: bytes, qtype: int) -> int:
        end = zone.walk(name, qtype == DS)
        at = self.subject = zone.at
        if end == CUT:
            return self._refer(zone, name, at, zone.node)
        if end == ALIAS:
            return self._substitute(zone, name, spelled, qtype)
        node = zone.wildcard(name, at) if end == MISSING else zone.node
        if node is None:
            return self._deny(zone, name, at, NXDOMAIN)
        rtype = _type_to_give(node, qtype)
        if not rtype:
            return self._deny(zone, name, at, NOERROR)
        if end == MISSING and self._sections.dnssec:
            self._proofs.no_name(zone, name, at)
        if rtype == RRSIG:
            self._sections.signatures(spelled, 0, node, 0, 0xFFFFFFFF)
        else:
            self._sections.rrset(spelled, 0, node, rtype, False)
        if rtype == CNAME and qtype not in (CNAME, ANY):
            self._target = _name_in(node, find(node, CNAME, 0))
            return _NO_RESULT_YET
        self._finish(zone, NOERROR)
        if qtype in (NS, MX, SRV):
            self._add_addresses(zone, node, rtype, b"")
        return NOERROR

    def _substitute(self, zone: ZoneView, name: bytes, spelled: bytes, qtype: int) -> int:
        """Give the DNAME, once, and the CNAME that it implies."""
        sections = self._sections
        at = zone.at
        target = _name_in(zone.node, find(zone.node, DNAME, 0))
        if not target:
            return self._finish(zone, SERVFAIL)
        ttl = lowest_ttl(zone.node, DNAME)
        if name[at:] not in self._dnames:
            self._dnames.add(name[at:])
            sections.rrset(spelled, at, zone.node, DNAME, False)
        if at + len(target) > 255:
            return self._finish(zone, YXDOMAIN)
        self._target = spelled[:at] + target
        sections.record(spelled, 0, CNAME, ttl, self._target, 0, len(self._target))
        return self._finish(zone, NOERROR) if qtype in (CNAME, ANY) else _NO_RESULT_YET

    def _deny(self, zone: ZoneView, name: bytes, at: int, rcode: int) -> int:
        """For a wildcard that lacks the type, the records that would deny the name match the wildcard instead."""
        sections = self._sections
        proofs = self._proofs
        apex_at = len(name) - len(zone.origin)
        self.answers = sections.take_count()
        if rcode == NXDOMAIN:
            self.subject = apex_at
        if not sections.dnssec:
            self._deny_below(zone, name, apex_at)
        elif at:
            self._deny_below(zone, name, at)
            if not self.answers:  # Whether or not a template was used, the rest is compressed alike.
                sections.compress_against(apex_at)
            proofs.no_name(zone, name, len(name) - proofs.encloser)
            proofs.write(zone, sections)
        else:
            sections.rrset(name, apex_at, zone.apex, SOA, True)
            proofs.no_type(zone, name)
            proofs.write(zone, sections)
        self.authorities += sections.take_count()
        return rcode

    def _deny_below(self, zone: ZoneView, name: bytes, at: int) -> None:
        """The part of a denial that is the same for all names below `name[at:]`."""
        sections = self._sections
        if not self._use_template(zone, False, at):
            sections.rrset(name, len(name) - len(zone.origin), zone.apex, SOA, True)
            if sections.dnssec:
                self._proofs.no_wildcard(zone, name, at)
                self._proofs.write(zone, sections)
            self.authorities = sections.take_count()
            self._make_template(zone)

    def _refer(self, zone: ZoneView, name: bytes, at: int, node: bytes) -> int:
        sections = self._sections
        self.answers = sections.take_count()
        self.authoritative = self.answers > 0
        if self._use_template(zone, True, at):
            return NOERROR
        sections.rrset(name, at, node, NS, False)
        if sections.dnssec:
            if find(node, DS, 0) < 0:
                self._proofs.no_type(zone, name[at:])
            elif find(node, RRSIG, 0) >= 0:  # Unsigned, it would tell a validator nothing.
                sections.rrset(name, at, node, DS, False)
            self._proofs.write(zone, sections)
        self.authorities = sections.take_count()
        self._add_glue(zone, node, name, at)
        self._make_template(zone)
        return NOERROR

    def _use_template(self, zone: ZoneView, is_referral: bool, at: int) -> bool:
        """A template holds all that follows the question, so none is used at the end of a chain of aliases."""
        template = None if self.answers else self._templates.write(zone.version, is_referral, at)
        if template is None:
            return False
        self.authorities, self.additionals = template.authorities, template.additionals
        self._proofs.proven, self._proofs.encloser = template.proven, template.encloser
        return True

    def _make_template(self, zone: ZoneView) -> None:
        template = None if self.answers else self._templates.make(zone.version)
        if template is not None:
            template.authorities, template.additionals = self.authorities, self.additionals
            template.proven, template.encloser = self._proofs.proven, self._proofs.encloser

    def _finish(self, zone: ZoneView, rcode: int) -> int:
        self.answers = self._sections.take_count()
        if self._sections.dnssec:
            self._proofs.write(zone, self._sections)
            self.authorities = self._sections.take_count()
        return rcode

    def _add_glue(self, zone: ZoneView, node: bytes, name: bytes, at: int) -> None:
        """Glue below the cut must all fit, or the response is truncated (RFC 9471). Other addresses may."""
        cut = b""
        entry = find(node, NS, 0)
        while entry >= 0 and not self._sections.full:
            if _ends_with(node, entry, zone.origin):
                cut = name[at:]
                target = _name_in(node, entry)
                glue = zone.get(target) if _is_name_in(target, cut) else None
                if glue:
                    self._sections.rrset(target, 0, glue, A, False)
                    self._sections.rrset(target, 0, glue, AAAA, False)
            entry = find(node, NS, next_entry(node, entry))
        if cut:
            self._add_addresses(zone, node, NS, cut)

    def _add_addresses(self, zone: ZoneView, node: bytes, rtype: int, cut: bytes) -> None:
        """The zone's addresses for the names in an RRset, as far as they fit, but for those below `cut`."""
        done: set[bytes] = set()
        entry = find(node, rtype, 0)
        while entry >= 0 and len(done) < MAX_OPTIONAL_TARGETS and not self._sections.full:
            target = _name_in(node, entry)
            name = target.lower()
            if _is_name_in(name, zone.origin) and name not in done and not (cut and is_within(name, cut)):
                done.add(name)
                host = zone.get(name) if rtype == NS else zone.node if zone.walk(name, False) == FOUND else None
                if host:
                    self._sections.optional(target, host, A)
                    self._sections.optional(target, host, AAAA)
            entry = find(node, rtype, next_entry(node, entry))
        self.additionals = self._sections.take_count()


def _type_to_give(node: bytes, qtype: int) -> int:
    """The type asked for, or else CNAME, or else 0. ANY gets one RRset (RFC 8482 §4.1)."""
    if qtype != ANY:
        return qtype if find(node, qtype, 0) >= 0 else CNAME if find(node, CNAME, 0) >= 0 else 0
    at = 0
    while at < len(node) and type_at(node, at) in (RRSIG, NSEC):
        at = next_entry(node, at)
    return type_at(node, at) if at < len(node) else NSEC if find(node, NSEC, 0) >= 0 else 0


def _name_in(node: bytes, entry: int) -> bytes:
    """The first name in an entry's RDATA; empty if that is malformed."""
    stop = rdata_end(node, entry)
    start = first_name(type_at(node, entry), node, rdata_start(entry), stop)
    end = name_end(node, start, stop)
    return node[start:end] if end > 0 else b""


def _ends_with(node: bytes, entry: int, origin: bytes) -> bool:
    """A quick test that most names outside the zone fail."""
    start = rdata_end(node, entry) - len(origin)
    return start >= rdata_start(entry) and node[start] == origin[0]


def _is_name_in(name: bytes, origin: bytes) -> bool:
    return len(name) > 0 and is_within(name, origin)
