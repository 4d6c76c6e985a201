"""An answer, put together for one question from the cache's entries."""

from math import ceil

from secondaryd.resolver.budget import Failure
from secondaryd.resolver.cache.entry import NO_NAME, SECURE, Entry
from secondaryd.resolver.cache.rrset import records_of
from secondaryd.wire.constants import CNAME, NOERROR, NSEC, NSEC3, NXDOMAIN, RRSIG, YXDOMAIN
from secondaryd.wire.ede import EDE_OTHER, EDE_STALE_ANSWER, EDE_STALE_NXDOMAIN
from secondaryd.wire.record import Record

MAX_ALIASES = 16
STALE_TTL = 30


class Result:
    """TTLs are as of the moment it was made, and the sections hold DNSSEC records whether wanted or not.

    `error` is an Extended DNS Error's code and text. A `reusable` result stays right, with its TTLs counting
    down, until the time `expires` or until the cache drops one of its `sources`.
    """

    def __init__(self, rcode: int, error: tuple[int, str] | None = None) -> None:
        self.rcode = rcode
        self.error = error
        self.answer: list[Record] = []
        self.authority: list[Record] = []
        self.secure = False
        self.authoritative = False  # The name is in our local data.
        self.sources: tuple[Entry, ...] = ()
        self.expires = 0.0
        self.reusable = False

    def sections(self, rtype: int, dnssec_ok: bool) -> tuple[list[Record], list[Record]]:
        """The answer and authority sections for a client that asked for this type (RFC 4035 §3.2.1)."""
        if dnssec_ok:
            return self.answer, self.authority
        answer = [record for record in self.answer if record.rtype != RRSIG or rtype == RRSIG]
        return answer, [record for record in self.authority if record.rtype not in (RRSIG, NSEC, NSEC3)]


class Chain:
    """A question's way through aliases. `name` is the one to look up next, until the chain is `complete`."""

    def __init__(self, name: bytes, rtype: int) -> None:
        self.name, self.rtype = name, rtype
        self.links: list[tuple[bytes, Entry]] = []
        self.complete = False

    def add(self, entry: Entry) -> None:
        """Take the entry that answers for `name`. Raises Failure."""
        self.links.append((self.name, entry))
        target = entry.target(self.name, self.rtype)
        if target is None or len(target) > 255 or self.rtype == CNAME:
            self.complete = True
        elif target in [link[0] for link in self.links]:
            raise Failure(EDE_OTHER, "the aliases form a loop")
        elif len(self.links) > MAX_ALIASES:
            raise Failure(EDE_OTHER, f"more than {MAX_ALIASES} aliases in a row")
        else:
            self.name = target

    def result(self, now: float, stale: bool = False) -> Result:
        """With `stale`, entries past their TTL are marked as such. Otherwise they were fetched for this question."""
        last = self.links[-1][1]
        result = Result(NXDOMAIN if last.slot == NO_NAME else NOERROR)
        result.sources = tuple([link[1] for link in self.links])
        result.expires, result.secure = last.expires, True
        first = self.links[0][1]
        result.authoritative = first.authoritative and first.server is None
        proofs: dict[tuple[bytes, int], list[Record]] = {}
        given: set[tuple[bytes, int]] = set()  # A DNAME record may apply more than once.
        for name, entry in self.links:
            result.expires = min(result.expires, entry.expires)
            result.secure &= entry.security is SECURE
            result.error = result.error or entry.error
            left = ceil(entry.expires - now - 1e-6)
            ttl = left if left > 0 else STALE_TTL if stale else 0
            if entry.rrset and (entry.name, entry.rrset.rtype) not in given:
                given.add((entry.name, entry.rrset.rtype))
                result.answer += records_of(entry.rrset, ttl)
            if name != entry.name and (target := entry.target(name, self.rtype)):
                if len(target) > 255:
                    result.rcode = YXDOMAIN
                else:
                    result.answer.append(Record(name, CNAME, ttl, target))
            for rrset in entry.proof:
                proofs[rrset.name, rrset.rtype] = records_of(rrset, ttl)
        result.authority = [record for key, records in proofs.items() if key not in given for record in records]
        if stale and result.expires <= now:
            result.secure = False  # Its signatures may have run out too.
            result.error = int(EDE_STALE_NXDOMAIN if result.rcode == NXDOMAIN else EDE_STALE_ANSWER), ""
        return result
