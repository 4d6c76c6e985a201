"""The servers that may be asked about one zone, in the order in which to try them."""

import ipaddress
import random
from collections.abc import Awaitable, Callable, Collection

from secondaryd.resolver.budget import MAX_DEPTH, Budget, Exhausted, Failure
from secondaryd.resolver.cache.entry import PARENT, Entry, Security
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.routes import Route
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.wire.constants import AAAA, A
from secondaryd.wire.name import is_within

MAX_ADDRESS_LOOKUPS = 8  # For one zone. A referral to many names that do not exist must not multiply our queries.
MAX_ADDRESSES_PER_NAME = 8
MAX_SILENCES = 3
Resolve = Callable[[bytes, int, Budget], Awaitable[Entry]]


class Candidates:
    """Known addresses come first, then those that must be looked up, then the silent servers again.

    Without a delegation these are the route's own servers. `avoid` are those whose data did not validate.
    """

    def __init__(
        self,
        lookup: Lookup,
        client: UpstreamClient,
        resolve: Resolve,
        route: Route,
        delegation: Entry | None,
        budget: Budget,
        avoid: Collection[UpstreamServer],
    ) -> None:
        self._lookup, self._client, self._resolve, self._route, self._budget = lookup, client, resolve, route, budget
        self._known = set(avoid)
        self._untried: list[UpstreamServer] = []
        self._silent: list[UpstreamServer] = []
        self._silences: dict[UpstreamServer, int] = {}
        self._unknown: list[tuple[bytes, int]] = []
        if delegation and delegation.rrset:
            self._start_from(delegation.name, delegation.rrset.rdatas)
        else:
            self._add(route.servers)

    @property
    def is_last(self) -> bool:
        """Whether the server just given out is the only hope that has not already failed."""
        return not self._untried and not self._unknown

    async def next(self, *, retry_silent: bool = True) -> UpstreamServer | None:
        """Only with `retry_silent` is a server that was silent asked again."""
        while not self._untried and self._unknown:
            await self._look_up(*self._unknown.pop(0))
        if not (pool := self._untried or (self._silent if retry_silent else [])):
            return None
        server = pool[0] if len(pool) == 1 else self._client.best(pool)
        pool.remove(server)
        return server

    def needs_tcp(self, server: UpstreamServer) -> bool:
        """A silent server's last chance is over TCP, in case it is only its datagrams that do not get through."""
        return self._silences.get(server) == MAX_SILENCES - 1

    def was_silent(self, server: UpstreamServer) -> None:
        self._silences[server] = self._silences.get(server, 0) + 1
        if self._silences[server] < MAX_SILENCES:
            self._silent.append(server)

    def _start_from(self, zone: bytes, hosts: tuple[bytes, ...]) -> None:
        settings = self._lookup.settings
        missing: list[tuple[bytes, int]] = []
        glued: list[tuple[bytes, int]] = []
        types = [rtype for rtype, allowed in ((A, settings.ipv4), (AAAA, settings.ipv6)) if allowed]
        for host in random.sample(hosts, len(hosts)):
            for rtype in types:
                own, glue = (self._lookup.get(host, slot, self._budget) for slot in (rtype, PARENT + rtype))
                self._add_addresses(own)
                self._add_addresses(glue)
                if own is None and not is_within(host, zone):
                    (glued if glue else missing).append((host, rtype))
        self._unknown = (missing + glued)[:MAX_ADDRESS_LOOKUPS]

    async def _look_up(self, host: bytes, rtype: int) -> None:
        if self._budget.depth >= MAX_DEPTH:
            return
        self._budget.depth += 1
        try:
            self._add_addresses(await self._resolve(host, rtype, self._budget))
        except Exhausted:
            raise
        except Failure:
            self._unknown = [other for other in self._unknown if other[0] != host]
        finally:
            self._budget.depth -= 1
        self._add_addresses(self._lookup.get(host, PARENT + rtype, self._budget))  # Glue that was seen on the way.

    def _add_addresses(self, entry: Entry | None) -> None:
        if entry and entry.rrset and entry.rrset.rtype in (A, AAAA) and entry.security is not Security.BOGUS:
            addresses = map(ipaddress.ip_address, entry.rrset.rdatas[:MAX_ADDRESSES_PER_NAME])
            port = self._lookup.settings.referral_port
            self._add([UpstreamServer(str(address), port) for address in addresses if _may_ask(address, self._route)])

    def _add(self, servers: Collection[UpstreamServer]) -> None:
        self._untried += [server for server in dict.fromkeys(servers) if server not in self._known]
        self._known.update(servers)


def _may_ask(address: ipaddress.IPv4Address | ipaddress.IPv6Address, route: Route) -> bool:
    """A stranger's referral must not turn us on this machine or its link."""
    if address.is_loopback:
        return route.local
    is_this_network = address.version == 4 and address.packed[0] == 0
    is_mapped = isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped is not None
    return not (is_this_network or is_mapped or address.is_multicast or address.is_link_local or address.is_reserved)
