"""The addresses of a delegation's name servers: those that the cache has, and those that must be looked up."""

import ipaddress
import random
from collections.abc import Callable
from functools import lru_cache

from secondaryd.resolver.budget import MAX_DEPTH, Budget, Exhausted, OutOfTime
from secondaryd.resolver.cache.entry import BOGUS, NO_NAME, PARENT, Entry
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.machine import Search
from secondaryd.resolver.routes import ZoneRoute
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import AAAA, A
from secondaryd.wire.name import is_within

MAX_FAILED_LOOKUPS = 8  # For one zone. A referral to many names that do not exist must not multiply our queries.
MAX_ADDRESSES_PER_NAME = 8
LOOKUP_WAIT = 1.0  # A name server whose own zone is this slow makes way for the others, and is tried again last.
Resolve = Callable[[bytes, int, Budget], Search]


class ServerAddresses:
    """Every name is looked up for its first type of address before any is for its second."""

    def __init__(self, lookup: Lookup, resolve: Resolve, route: ZoneRoute, budget: Budget) -> None:
        self._lookup, self._resolve, self._route, self._budget = lookup, resolve, route, budget
        self._cache, self._settings = lookup.cache, lookup.settings
        self._slow: set[bytes] = set()
        self._failures = 0
        self._is_ours = False  # Whether one of the daemon's own zones made the delegation.
        self._wanted = b"", 0  # The name and type that are being looked up.
        self._deadline = 0.0  # The question's own, meanwhile.
        self.unknown: list[tuple[bytes, int]] = []

    def cached(self, zone: bytes, hosts: tuple[bytes, ...]) -> list[UpstreamServer]:
        """What is known of these names. The rest are noted in `unknown`."""
        self._is_ours = self._route.referral is not None and zone == self._route.zone
        found: list[UpstreamServer] = []
        glued: list[tuple[bytes, int]] = []
        shuffled = random.sample(hosts, len(hosts)) if len(hosts) > 1 else hosts
        for rtype in [A] * self._settings.ipv4 + [AAAA] * self._settings.ipv6:
            for host in shuffled:
                own = self._lookup.get(host, rtype, self._budget)
                glue = self._lookup.get(host, PARENT + rtype, self._budget)
                found += self._servers_in(own) + self._servers_in(glue)
                if own is None and not is_within(host, zone):
                    (glued if glue else self.unknown).append((host, rtype))
        self.unknown += glued
        return found

    def has_lost(self, glue: tuple[tuple[bytes, int], ...]) -> bool:
        """Whether one of these names and types, which a referral gave, has no address in the cache any more."""
        for host, rtype in glue:
            is_known = self._lookup.get(host, PARENT + rtype, self._budget) or self._lookup.get(
                host, rtype, self._budget
            )
            if not is_known and (self._settings.ipv4 if rtype == A else self._settings.ipv6):
                return True
        return False

    def next_is_slow(self) -> bool:
        return self.unknown[0][0] in self._slow

    def look_up_next(self) -> Search | None:
        """Take the first of `unknown`. It is skipped if the question is as deep as it may go."""
        host, rtype = self._wanted = self.unknown.pop(0)
        budget = self._budget
        if budget.depth >= MAX_DEPTH:
            return None
        self._deadline = budget.deadline
        if host not in self._slow and any(other != host for other, _ in self.unknown):
            budget.deadline = min(budget.deadline, self._cache.now() + LOOKUP_WAIT)
        budget.depth += 1
        return self._resolve(host, rtype, budget)

    def found_by(self, search: Search) -> list[UpstreamServer]:
        """For the search that `look_up_next` gave. Raises Failure only if the question has run out of an allowance."""
        host, rtype = self._wanted
        budget = self._budget
        was_cut_short = budget.deadline < self._deadline
        budget.depth -= 1
        budget.deadline = self._deadline
        if isinstance(search.failure, OutOfTime) and was_cut_short:
            self._slow.add(host)
            self.unknown += [(host, rtype), *self._withdraw(host)]
        elif isinstance(search.failure, OutOfTime | Exhausted):
            raise search.failure
        elif search.entry is None:
            self._give_up(host)
        elif search.entry.rrset is None:
            self._note_absence(host, search.entry)
        # Glue may have been seen on the way.
        return self._servers_in(search.entry) + self._servers_in(self._lookup.get(host, PARENT + rtype, budget))

    def _note_absence(self, host: bytes, denial: Entry) -> None:
        other = self._lookup.get(host, A + AAAA - denial.rtype, self._budget)
        if denial.slot != NO_NAME and (rest := self._withdraw(host)):
            self.unknown[:0] = rest
        elif other is None or other.rrset is None:
            self._give_up(host)

    def _give_up(self, host: bytes) -> None:
        self._withdraw(host)
        self._failures += 1
        if self._failures >= MAX_FAILED_LOOKUPS:
            self.unknown.clear()

    def _withdraw(self, host: bytes) -> list[tuple[bytes, int]]:
        taken = [one for one in self.unknown if one[0] == host]
        self.unknown[:] = [one for one in self.unknown if one[0] != host]
        return taken

    def _servers_in(self, entry: Entry | None) -> list[UpstreamServer]:
        if not (entry and entry.rrset and entry.rrset.rtype in (A, AAAA)) or entry.security is BOGUS:
            return []
        port, local = self._settings.referral_port, self._route.local or (entry.is_served and self._is_ours)
        found = [_server_at(rdata, port, local) for rdata in entry.rrset.rdatas[:MAX_ADDRESSES_PER_NAME]]
        return [server for server in found if server]


@lru_cache(4096)
def _server_at(packed: bytes, port: int, may_be_local: bool) -> UpstreamServer | None:
    """A stranger's referral must not turn us on this machine or its link."""
    address = ipaddress.ip_address(packed)
    if address.is_loopback:
        return UpstreamServer(str(address), port) if may_be_local else None
    is_this_network = address.version == 4 and packed[0] == 0
    is_mapped = isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped is not None
    if is_this_network or is_mapped or address.is_multicast or address.is_link_local or address.is_reserved:
        return None
    return UpstreamServer(str(address), port)
