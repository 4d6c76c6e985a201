"""What the primary and the child zones say now, and how a cache's reply differs from that."""

import functools

import dns.name
from dns.rcode import NOTIMP, SERVFAIL
from dns.rdatatype import ANY, CNAME, DNAME, NS, NSEC, RRSIG, A, from_text

from tests.harness.hierarchy import CHILDREN, ask_all, parse
from tests.soak.freshness.model import DATA

name_of = functools.cache(dns.name.from_text)
_TYPES = [*map(from_text, DATA), CNAME, DNAME]


def _rrsets(section):
    return {
        (rrset.name, rrset.rdtype): frozenset(rdata.to_digestable() for rdata in rrset)
        for rrset in section
        if rrset.rdtype not in (RRSIG, NSEC)
    }


class Truth:
    def __init__(self, primary, questions, signed):
        self._primary, self._signed = primary, signed
        self.raw, self._hops = ask_all(primary, questions, recurse=False), {}

    def hop(self, name, rtype):
        """The RCODE, the name's RRsets, and the alias's target if there is one."""
        question = name, rtype
        if question not in self._hops:
            reply = parse(self.raw.get(question) or ask_all(self._primary, [question], recurse=False)[question])
            if not reply.answer and (cut := next((rrset for rrset in reply.authority if rrset.rdtype == NS), None)):
                child = CHILDREN[cut[0].target.labels[0].decode()], 53
                reply = parse(ask_all(child, [question], recurse=False)[question])
            own = [rrset for rrset in reply.answer if rrset.name == name and rrset.rdtype in (rtype, CNAME)]
            alias = next((rrset[0].target for rrset in own if rrset.rdtype == CNAME), None)
            self._hops[question] = 0 if alias else reply.rcode(), _rrsets(own), None if rtype == CNAME else alias
        return self._hops[question]

    def answer(self, name, rtype):
        """The RCODE and the RRsets. None for a loop, or a chain longer than some resolvers follow."""
        found = {}
        if rtype == ANY:
            for other in (*_TYPES, NS):
                found.update(self.hop(name, other)[1])
            return self.hop(name, CNAME)[0], found
        for _ in range(6):
            rcode, own, name = self.hop(name, rtype)
            found.update(own)
            if name is None:
                return rcode, found
        return None

    def fault(self, question, wire):
        """What is wrong with a resolver's reply, if anything."""
        if (wanted := self.answer(*question)) is None:
            return None
        if wire is None:
            return "silence"
        reply, (name, rtype) = parse(wire), question
        got = {key: data for key, data in _rrsets(reply.answer).items() if key[1] != DNAME or key == question}
        if rtype == ANY:
            return self._fault_for_any(name, reply, got, wanted)
        if reply.rcode() == SERVFAIL:
            return "SERVFAIL"
        if rtype == DNAME:
            got |= {key: data for key, data in _rrsets(reply.answer).items() if key in wanted[1]}
        if any(wanted[1].get(key) != data for key, data in got.items()):
            return "old data"
        if reply.rcode() != wanted[0] and not (rtype == CNAME and got):
            return "old NXDOMAIN" if reply.rcode() else "NOERROR for NXDOMAIN"
        if got != wanted[1]:
            return "old NODATA"
        extra = _rrsets(rrset for rrset in reply.additional if not rrset.name.is_subdomain(name_of("servers.example.")))
        return "old additional data" if self._has_old(extra) else None

    def _fault_for_any(self, name, reply, got, wanted):
        """Any current RRsets will do (RFC 8482), and so will declining to answer."""
        rcode, rrsets = wanted
        if reply.rcode() == NOTIMP or ((name, CNAME) in rrsets and self.answer(name, A) is None):
            return None
        if reply.rcode() == SERVFAIL:
            return "SERVFAIL"
        if self._has_old({key: data for key, data in got.items() if key[1] in _TYPES}):
            return "old data (ANY)"
        if (name, CNAME) not in rrsets and reply.rcode() != rcode:
            return "old NXDOMAIN" if reply.rcode() else "NOERROR for NXDOMAIN"
        # Stock resolvers make NODATA for ANY out of any NSEC record that they hold, changed or not.
        return "old NODATA" if rrsets and not reply.answer and not self._signed else None

    def _has_old(self, rrsets):
        return any(self.hop(*key)[1].get(key) != data for key, data in rrsets.items())


def fault_of_proxy(wire, direct):
    """A cache in front of an authoritative server must give just what that server gives, but for the serial."""
    if wire is None:
        return "silence"
    replies = parse(wire), parse(direct)
    cached, fresh = (
        (one.rcode(), _rrsets(one.answer + one.additional + [rrset for rrset in one.authority if rrset.rdtype == NS]))
        for one in replies
    )
    return None if cached == fresh else "old data"
