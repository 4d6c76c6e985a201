"""What a reply says, once all that its server has no right to say is left out. No I/O."""

from collections.abc import Callable

from secondaryd.resolver.cache.entry import APEX_TYPES, DELEGATION, MAX_DENIAL_TTL, NO_NAME, PARENT, Entry
from secondaryd.resolver.cache.markers import Version
from secondaryd.resolver.cache.rrset import RRset, claims_wildcard, gather, signer_of
from secondaryd.resolver.result import MAX_ALIASES
from secondaryd.resolver.routes import holder
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import (
    AA,
    AAAA,
    ANY,
    CNAME,
    DNAME,
    DS,
    NOERROR,
    NS,
    NSEC,
    NSEC3,
    NXDOMAIN,
    OPTION_ZONEVERSION,
    RA,
    RRSIG,
    SOA,
    YXDOMAIN,
    A,
)
from secondaryd.wire.message import Message
from secondaryd.wire.name import ROOT, ancestors, is_within, label_count
from secondaryd.wire.record import Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import rcode_to_text

MAX_PROOFS = 8
MAX_SERVER_NAMES = 20
RRsets = dict[tuple[bytes, int], RRset]


class Unusable(Exception):
    """The reply is an error, or its server does not serve the zone. The text says which."""


class ParsedReply:
    """The first entry answers the question or is a delegation. The rest go on from it, or are its glue and DS.

    A `doubtful` reply does not look authoritative, and counts only if no other server does better.
    """

    def __init__(self, entries: list[Entry], doubtful: bool) -> None:
        self.entries = entries
        self.doubtful = doubtful
        self.version: Version | None = None

    @property
    def is_empty(self) -> bool:
        """Whether it denies data without an SOA record or a proof, as a broken server does for data that exists."""
        first = self.entries[0]
        return first.rrset is None and not first.proof and first.slot != NO_NAME

    def is_better_than(self, other: "ParsedReply") -> bool:
        if self.is_empty != other.is_empty:
            return other.is_empty
        if self.doubtful and other.doubtful and self.entries[0].rrset and not other.entries[0].rrset:
            return True
        ours, theirs = self.version, other.version
        return bool(ours and theirs and ours.zone == theirs.zone and is_newer(ours.serial, theirs.serial))


def _lifetime(ttl: float, settings: Settings) -> float:
    return min(max(ttl, settings.min_ttl), settings.max_ttl)


def _confine(denial: Entry, rtype: int) -> None:
    """Some load balancers say NXDOMAIN for each type that they lack (RFC 4074 §4.2). Only one for A holds for all."""
    if denial.slot == NO_NAME and rtype != A:
        denial.given_for = (rtype,)


def answering(rrsets: RRsets, name: bytes, rtype: int) -> tuple[int, RRset] | None:
    """The RRset in an answer section that speaks for a question, and its slot."""
    for _, kind in rrsets:
        if kind == DNAME:
            for above in reversed(ancestors(name)[1:]):
                if dname := rrsets.get((above, DNAME)):
                    return DNAME, dname
            break
    if rtype == ANY:  # One RRset is enough (RFC 8482).
        here = [rrset for rrset in rrsets.values() if rrset.name == name and rrset.rtype not in (RRSIG, NSEC)]
        found = here[0] if here else rrsets.get((name, NSEC))
        return (ANY, found) if found else None
    order = (rtype, CNAME) if rtype in (RRSIG, NSEC) or rtype in APEX_TYPES else (CNAME, rtype)
    for slot in order:
        if rrset := rrsets.get((name, slot)):
            return slot, rrset
    return None


class ReplyParser:
    """A reply from a server of `zone`. `is_routed_here` says whether we would have asked it for a name and type.

    A forwarder may be set for a name inside a zone, so its denials and proofs may come from above `zone`.
    """

    def __init__(
        self,
        message: Message,
        zone: bytes,
        is_routed_here: Callable[[bytes, int], bool],
        settings: Settings,
        now: float,
        forwarded: bool,
    ) -> None:
        self._message, self._zone, self._is_routed_here = message, zone, is_routed_here
        self._settings, self._now, self._forwarded = settings, now, forwarded
        self._answer = gather(message.answer, zone)
        self._authority = gather(message.authority, ROOT if forwarded else zone)

    def read(self, name: bytes, rtype: int) -> ParsedReply:
        """Raises Unusable."""
        rcode = self._message.rcode
        flags = self._message.flags
        forwarded = self._forwarded
        if rcode not in (NOERROR, NXDOMAIN, YXDOMAIN):
            raise Unusable(f"answered {rcode_to_text(rcode)}")
        parsed = ParsedReply(self._chain(name, rtype), not forwarded and flags & (AA | RA) == RA)
        if not parsed.entries and rcode == NOERROR and not forwarded:
            parsed.entries = self._referral(name)
        if not parsed.entries:
            parsed.entries = [self._bare_denial(name, rtype)]
            parsed.doubtful = parsed.is_empty or self._has_stray_records() or not (forwarded or flags & AA)
        if rtype == DS and parsed.entries[0].rrset is None and parsed.entries[0].zone == name != self._zone:
            parsed.doubtful = True  # The server speaks for the child, and only the parent knows.
        if rtype == NS and not forwarded and (root := self._answer.get((ROOT, NS))) and name == ROOT:
            parsed.entries += self._glue(root)  # It is the reply to a priming query.
        parsed.version = self._version(name, parsed.entries[0])
        return parsed

    def _has_stray_records(self) -> bool:
        """Whether a denial comes with records that show its server to be speaking of something else."""
        message = self._message
        return bool(message.answer) or (bool(message.authority) and not self._authority)

    def _chain(self, name: bytes, rtype: int) -> list[Entry]:
        entries: list[Entry] = []
        while len(entries) <= MAX_ALIASES:
            if (found := answering(self._answer, name, rtype)) is None:
                # A denial that comes with an alias is often about a name that the server only thinks it has.
                return entries or self._denial(name, rtype)
            slot, rrset = found
            proof = self._proofs(rrset.signatures[0]) if claims_wildcard(rrset) else ()
            entries.append(self._entry(rrset.name, slot, rrset, proof))
            if slot == CNAME and rtype in APEX_TYPES:
                entries[-1].given_for = (rtype,)
            target = entries[-1].target(name, rtype)
            if target is None or len(target) > 255 or rtype == CNAME or target in [entry.name for entry in entries]:
                break
            if not is_within(holder(target, rtype), self._zone) or not self._is_routed_here(target, rtype):
                break
            name = target
        return entries

    def _denial(self, name: bytes, rtype: int) -> list[Entry]:
        soa = next((self._authority[above, SOA] for above in ancestors(name) if (above, SOA) in self._authority), None)
        if soa is None or self._message.rcode == YXDOMAIN:
            return []
        proof = (soa, *self._proofs(soa.signatures[0])) if soa.signatures else (soa,)
        entry = self._entry(name, NO_NAME if self._message.rcode == NXDOMAIN else rtype, None, proof)
        limit = min(_lifetime(Soa.from_rdata(soa.rdatas[0]).minimum, self._settings), MAX_DENIAL_TTL)
        if not soa.signatures:
            _confine(entry, rtype)
        entry.zone, entry.expires = soa.name, min(entry.expires, self._now + limit)
        return [entry]

    def _bare_denial(self, name: bytes, rtype: int) -> Entry:
        """A denial with no SOA record is passed on but not kept (RFC 2308 §5)."""
        message, forwarded = self._message, self._forwarded
        if message.rcode == YXDOMAIN:
            raise Unusable("answered YXDOMAIN without a DNAME record")
        cuts = [record.owner.lower() for record in message.authority if record.rtype == NS]
        # With an SOA record it is no referral, even if a load balancer takes itself for the zone above.
        has_soa = message.flags & AA and SOA in [record.rtype for record in message.authority]
        if message.rcode == NOERROR and cuts and not has_soa:
            if forwarded and not message.flags & RA:
                raise Unusable("does not offer recursion")
            # NODATA may name the zone's own servers (RFC 2308 §2.2). A referral up or sideways is lame, even with AA.
            if not forwarded and not (message.flags & AA and self._zone in cuts):
                raise Unusable("does not serve the zone")
        entry = self._entry(name, NO_NAME if message.rcode == NXDOMAIN else rtype, None, self._proofs(None))
        entry.expires = self._now + _lifetime(0, self._settings)
        _confine(entry, rtype)
        return entry

    def _referral(self, name: bytes) -> list[Entry]:
        cuts = (self._authority.get((above, NS)) for above in ancestors(name) if len(above) > len(self._zone))
        if (servers := next(filter(None, cuts), None)) is None:
            return []
        servers = servers.with_data(tuple(rdata.lower() for rdata in servers.rdatas[:MAX_SERVER_NAMES]))
        entries = [self._entry(servers.name, DELEGATION, servers)]
        entries += self._glue(servers)
        entries[0].glue = tuple([(glue.name, glue.rtype) for glue in entries[1:] if is_within(glue.name, servers.name)])
        if (ds := self._authority.get((servers.name, DS))) and ds.signatures:
            entries.append(self._entry(ds.name, DS, ds))
        elif proof := self._proofs(None):
            entries.append(self._entry(servers.name, PARENT + DS, None, proof))
        return entries

    def _glue(self, servers: RRset) -> list[Entry]:
        glue, entries = gather(self._message.additional, self._zone), []
        for host in servers.rdatas[:MAX_SERVER_NAMES]:
            for rtype in A, AAAA:
                rrset = glue.get((host.lower(), rtype))
                if rrset and self._is_routed_here(rrset.name, rtype):
                    entries.append(self._entry(rrset.name, PARENT + rtype, rrset.with_data(rrset.rdatas)))
        return entries

    def _proofs(self, signature: bytes | None) -> tuple[RRset, ...]:
        """The NSEC and NSEC3 RRsets: if a signature is given, those from its zone, as aliases may cross several."""
        found = [rrset for rrset in self._authority.values() if rrset.rtype in (NSEC, NSEC3)]
        if signature:
            found = [
                rrset for rrset in found if any(signer_of(other) == signer_of(signature) for other in rrset.signatures)
            ]
        return tuple(found[:MAX_PROOFS])

    def _entry(self, name: bytes, slot: int, rrset: RRset | None, proof: tuple[RRset, ...] = ()) -> Entry:
        ttl = rrset.ttl if rrset else proof[0].ttl if proof else 0
        for part in proof:
            ttl = min(ttl, part.ttl)
        entry = Entry(name, slot, self._zone, rrset, proof, self._now, self._now + _lifetime(ttl, self._settings))
        entry.authoritative = self._message.flags & AA != 0
        return entry

    def _version(self, name: bytes, first: Entry) -> Version | None:
        """From ZONEVERSION (RFC 9660), or else from an SOA record that is, or goes with, the answer."""
        edns = self._message.edns
        option = self._message.option(OPTION_ZONEVERSION) if edns and edns.options and not self._forwarded else None
        if option and len(option) == 6 and option[1] == 0 and option[0] <= label_count(name):
            return Version(ancestors(name)[-1 - option[0]], int.from_bytes(option[2:]))
        soa = first.rrset or (first.proof[0] if first.proof else None)
        return Version(soa.name, Soa.from_rdata(soa.rdatas[0]).serial) if soa and soa.rtype == SOA else None
