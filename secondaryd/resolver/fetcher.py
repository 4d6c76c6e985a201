"""Getting an entry that the cache lacks, with one fetch for all who want it."""

from collections.abc import Collection
from dataclasses import dataclass, field

import trio

from secondaryd.resolver.budget import Budget, Unreachable
from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.result import Chain
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.resolver.upstream.iteration import Iteration
from secondaryd.wire.text import name_to_text

MAX_JOINS = 3


@dataclass(slots=True)
class _Flight:
    """A fetch under way, in the task of the question that `owner` stands for."""

    owner: Budget
    landed: trio.Event = field(default_factory=trio.Event)
    entries: list[Entry] = field(default_factory=list)
    failure: Unreachable | None = None


class Fetcher:
    """It does not validate. There are no more flights than questions, times the depth that one may go to."""

    def __init__(self, lookup: Lookup, client: UpstreamClient) -> None:
        self._lookup, self._client = lookup, client
        self._flights: dict[tuple[bytes, int, frozenset[UpstreamServer]], _Flight] = {}

    async def obtain(self, name: bytes, rtype: int, work: Budget) -> Entry:
        """The entry that speaks for a name and type, from the cache or else from a server. Raises Failure."""
        return self._lookup.find(name, rtype, work) or await self.fetch(name, rtype, work)

    async def fetch(self, name: bytes, rtype: int, work: Budget, avoid: Collection[UpstreamServer] = ()) -> Entry:
        key = name, rtype, frozenset(avoid)
        for _ in range(MAX_JOINS):
            flight = self._flights.get(key)
            if flight is None or (
                flight.owner is not work and self._lookup.cache.markers.overtook(name, rtype, flight.owner.began)
            ):
                break
            if flight.owner is work:
                raise Unreachable(f"the address of {name_to_text(name)} depends on itself")
            if flight.owner.waits_for(work):
                break
            if entry := await self._join(flight, name, rtype, work):
                return entry
        flight = self._flights[key] = _Flight(work)
        try:
            flight.entries = await Iteration(self._lookup, self._client, self._follow, name, rtype, work, avoid).run()
        except Unreachable as failure:
            if not work.depth:  # Further down, the cause may be the owner's own loop.
                flight.failure = failure
            raise
        finally:
            flight.landed.set()
            if self._flights.get(key) is flight:
                del self._flights[key]
        return flight.entries[0]

    async def _join(self, flight: _Flight, name: bytes, rtype: int, work: Budget) -> Entry | None:
        """None if the flight's owner gave up, or if an EXPIRE message has made its result doubtful."""
        cache, began = self._lookup.cache, flight.owner.began
        self._lookup.counters["joined_fetches"] += 1
        work.awaited = flight.owner
        try:
            await flight.landed.wait()
        finally:
            work.awaited = None
        if flight.failure and not cache.markers.overtook(name, rtype, began):
            raise Unreachable(str(flight.failure), flight.failure.heard)
        if not flight.entries or any(cache.judge(entry, began) is Verdict.OVERTAKEN for entry in flight.entries):
            return None
        work.seen.update((entry.key, entry) for entry in flight.entries)
        return flight.entries[0]

    async def _follow(self, name: bytes, rtype: int, work: Budget) -> Entry:
        """The end of a name server's aliases."""
        chain = Chain(name, rtype)
        while not chain.complete:
            chain.add(await self.obtain(chain.name, rtype, work))
        return chain.links[-1][1]
