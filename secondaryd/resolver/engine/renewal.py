"""Fetching again what the cache still holds: popular entries, the root's servers, and an anchor's keys."""

import ipaddress

import trio

from secondaryd import log
from secondaryd.resolver.budget import DEADLINE, Budget, Failure
from secondaryd.resolver.cache.entry import BOGUS, DELEGATION, PARENT, Entry
from secondaryd.resolver.engine.validator import Validator
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.machine import Procedure, Steps
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.reply import MAX_SERVER_NAMES
from secondaryd.resolver.routes import RouteKind
from secondaryd.resolver.upstream.fetcher import Fetcher
from secondaryd.runtime.backoff import backed_off
from secondaryd.wire.constants import AAAA, NS, A
from secondaryd.wire.name import ROOT

RENEW_AFTER = 0.9  # Of an entry's lifetime.
SHORTEST_RENEWED = 4.0  # An entry that lives less is not worth it, or is provisional.
FIRST_PRIMING_RETRY, LAST_PRIMING_RETRY = 5.0, 600.0
_PRIMING_CHECK = 5.0


def renewal_time(entry: Entry) -> float:
    """From when a question for the entry should make us fetch it again. That is its end if nothing should."""
    lifetime = entry.expires - entry.stored
    if entry.renewing or lifetime < SHORTEST_RENEWED or not entry.alive or (entry.server is None and entry.proof):
        return entry.expires
    return entry.stored + RENEW_AFTER * lifetime


class Renewer:
    """The old entry goes on answering until the new one has validated, and stays if it does not."""

    def __init__(self, lookup: Lookup, fetcher: Fetcher, validator: Validator, pump: Pump) -> None:
        self._lookup, self._cache, self._fetcher = lookup, lookup.cache, fetcher
        self._validator = validator
        self._counters = lookup.counters
        self._pump = pump

    async def prefetch(self, name: bytes, rtype: int, old: Entry) -> None:
        """`old` is what answers for the name and type now."""
        self._counters["prefetches"] += 1
        try:
            await self._renew(name, rtype, self._budget(old.key))
        except Failure:
            pass  # The next client after its end will hear why.
        except Exception:
            log.bug("prefetching", name=name, type=rtype)

    async def fetch_unchecked(self, name: bytes, rtype: int) -> Entry:
        """What a server says now, whatever is cached and whether or not it validates. Raises Failure."""
        return await self._complete(self._fetcher.fetch(name, rtype, self._budget((name, rtype))))

    async def keep_primed(self) -> None:
        """Root priming (RFC 9609). Until it succeeds, and whenever its result is gone, the hints are used."""
        failures = 0
        while True:
            if not self._needs_priming():
                await trio.sleep(_PRIMING_CHECK)
                continue
            try:
                primed = await self.prime()
            except Exception:
                log.bug("priming")
                primed = False
            failures = 0 if primed else failures + 1
            await trio.sleep(backed_off(failures, FIRST_PRIMING_RETRY, LAST_PRIMING_RETRY))

    async def prime(self) -> bool:
        self._counters["priming_queries"] += 1
        budget = self._budget((ROOT, NS))
        try:
            entry = await self._renew(ROOT, NS, budget)
            if not (entry.key == (ROOT, NS) and entry.rrset and entry.is_trusted and entry.authoritative):
                return False
            hosts = tuple(host.lower() for host in entry.rrset.rdatas[:MAX_SERVER_NAMES])
            addresses = await self._addresses(hosts, budget)
        except Failure as failure:
            log.debug("root priming failed", error=str(failure))
            return False
        if not addresses or entry.provisional or self._leaves_private_root(addresses):
            return False
        servers = entry.copy(DELEGATION)
        servers.rrset = entry.rrset.with_data(hosts)
        servers.expires = min(entry.expires, max(address.expires for address in addresses))
        return self._cache.renew(servers, budget.began)

    def _leaves_private_root(self, addresses: list[Entry]) -> bool:
        """A site's own root, or its copy of the public one, may name the public servers. The operator chose it."""
        packed = [rdata for entry in addresses if entry.rrset for rdata in entry.rrset.rdatas]
        return not self._lookup.route(ROOT, NS).public and any(ipaddress.ip_address(one).is_global for one in packed)

    def _needs_priming(self) -> bool:
        settings, route = self._lookup.settings, self._lookup.routes.find(ROOT, NS)
        if not settings.priming or route is None or route.kind is not RouteKind.HINTS:
            return False
        servers = self._cache.get(ROOT, DELEGATION)
        return servers is None or self._cache.now() >= renewal_time(servers)

    async def _addresses(self, hosts: tuple[bytes, ...], budget: Budget) -> list[Entry]:
        """A reply need not have room for every address, so we ask for the rest (RFC 9609 §4.2)."""
        settings, found = self._lookup.settings, []
        types = [A] * settings.ipv4 + [AAAA] * settings.ipv6
        for host in hosts:
            glue = [entry for rtype in types if (entry := budget.seen.get((host, PARENT + rtype)))]
            found += glue
            for rtype in () if glue else types:
                try:
                    found.append(await self._renew(host, rtype, self._budget((host, rtype))))
                except Failure:
                    break
        return [entry for entry in found if entry.rrset and entry.rtype in types and entry.security is not BOGUS]

    async def _renew(self, name: bytes, rtype: int, budget: Budget) -> Entry:
        return await self._complete(self._renewal(name, rtype, budget))

    async def _complete(self, steps: Steps[Entry]) -> Entry:
        procedure = Procedure(steps)
        await self._pump.complete(procedure)
        return procedure.outcome()

    def _renewal(self, name: bytes, rtype: int, budget: Budget) -> Steps[Entry]:
        entry = yield from self._fetcher.fetch(name, rtype, budget)
        entry = yield from self._validator.validate(entry, name, rtype, budget)
        if entry.key == budget.renews and entry.is_trusted:
            self._cache.renew(entry, budget.began)
        return entry

    def _budget(self, renews: tuple[bytes, int]) -> Budget:
        return Budget(self._cache.epoch, self._cache.now() + DEADLINE, renews)
