"""One thing that the cache knows about a name."""

from enum import Enum, auto
from typing import Final

from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import CNAME, DNAME, DNSKEY, DS, NS, SOA

# An entry's slot at its name is the type that was asked for, or one of these.
NO_NAME: Final = 1 << 16  # NXDOMAIN
PARENT: Final = 2 << 16  # Plus a type: what a referral said. Never an answer.
PROOF: Final = 3 << 16  # Plus a type: validated material for making denials and wildcard answers.
APEX_PROOF: Final = 4 << 16  # Plus NSEC: the child's record at a cut, where the parent has one too.
WILDCARD: Final = 5 << 16  # Plus a type: a wildcard's own data.
DELEGATION: Final = PARENT + NS

# Some zones have a CNAME record at the apex, against the rules. It does not stand for these types there.
APEX_TYPES: Final = (DS, DNSKEY, NS, SOA)

MAX_DENIAL_TTL: Final = 10800

# What CPython spends on an entry with its keys, on an RRset, and on one record, besides the bytes themselves.
_ENTRY_COST, _RRSET_COST, _RECORD_COST = 560, 170, 48


class Security(Enum):
    """UNCHECKED data is validated when it is first needed, so a question with CD set costs no validation."""

    UNCHECKED = auto()
    SECURE = auto()
    INSECURE = auto()
    BOGUS = auto()


UNCHECKED, SECURE, INSECURE, BOGUS = Security  # An enum's members are slow to reach through their class.


class Entry:
    """An RRset or, without one, a denial. `proof` is the SOA, NSEC and NSEC3 RRsets that go with it."""

    def __init__(
        self,
        name: bytes,
        slot: int,
        zone: bytes,
        rrset: RRset | None,
        proof: tuple[RRset, ...],
        stored: float,
        expires: float,
        security: Security = UNCHECKED,
    ) -> None:
        self.name = name
        self.slot = slot
        self.key = name, slot
        self.rtype: int = slot & 0xFFFF  # The type that was asked for; 0 for NXDOMAIN.
        self.zone = zone  # Where it came from, as far as is known.
        self.rrset = rrset
        self.proof = proof
        self.stored = stored
        self.expires = expires
        self.security = security
        self.error: tuple[int, str] | None = None  # Why it is bogus or insecure.
        self.server: UpstreamServer | None = None  # None if a peer sent it or we made it.
        self.authoritative = False
        self.is_served = False  # It is from one of the daemon's own zones.
        self.provisional = False  # It may be from before an EXPIRE message.
        self.zone_is_current = False  # Its server was not behind with any other name either.
        self.delegates = False  # This denial of a DS record proves an unsigned delegation.
        # The types for which a server gave this CNAME record or NXDOMAIN, where it may not hold for every type.
        self.given_for: tuple[int, ...] = ()
        self.glue: tuple[tuple[bytes, int], ...] = ()  # The addresses within the zone that came with this referral.
        self.epoch = 0  # When it was stored.
        self.checked = 0  # The epoch when it was validated.
        self.renewing = False  # A prefetch has been started for it.
        self.alive = False
        self.used = False

    def copy(self, slot: int) -> "Entry":
        """One that is not in the cache."""
        new = Entry(self.name, slot, self.zone, self.rrset, self.proof, self.stored, self.expires, self.security)
        new.error, new.server, new.authoritative = self.error, self.server, self.authoritative
        new.provisional, new.zone_is_current, new.delegates = self.provisional, self.zone_is_current, self.delegates
        new.given_for, new.epoch, new.checked = self.given_for, self.epoch, self.checked
        new.glue = self.glue
        new.is_served = self.is_served
        return new

    @property
    def is_trusted(self) -> bool:
        return self.security is SECURE or self.security is INSECURE

    def target(self, name: bytes, rtype: int) -> bytes | None:
        """Where this entry sends a question, if it is an alias. After a DNAME that may be too long for a name."""
        if self.rrset is None:
            return None
        if self.slot == DNAME and name != self.name:
            return name[: -len(self.name)] + self.rrset.rdatas[0].lower()
        return self.rrset.rdatas[0].lower() if self.slot == CNAME != rtype else None

    def size(self) -> int:
        size = _ENTRY_COST * (2 if self.slot >= PROOF else 1) + 2 * len(self.name)
        for rrset in (self.rrset, *self.proof) if self.rrset else self.proof:
            size += _RRSET_COST + len(rrset.name)
            for rdata in rrset.rdatas + rrset.signatures:
                size += _RECORD_COST + len(rdata)
        return size
