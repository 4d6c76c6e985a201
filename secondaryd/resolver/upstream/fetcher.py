"""Getting an entry that the cache lacks, with one fetch for all who want it."""

from collections.abc import Collection

import trio

from secondaryd.resolver.budget import Budget, OutOfTime, Unreachable
from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.inline import InlineRunner
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.result import Chain
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.resolver.upstream.iteration import Iteration
from secondaryd.resolver.upstream.servers import ServerHistory
from secondaryd.wire.text import name_to_text

MAX_JOINS = 3


class _Fetch:
    """A fetch under way, on behalf of the question that `owner` stands for. `done` is made by the first to join it."""

    def __init__(self, owner: Budget) -> None:
        self.owner = owner
        self.done: trio.Event | None = None
        self.entries: list[Entry] | None = None
        self.failure: Unreachable | None = None


class Fetcher:
    """It does not validate. There are no more fetches than questions, times the depth that one may go to."""

    def __init__(self, lookup: Lookup, client: UpstreamClient, history: ServerHistory, runner: InlineRunner) -> None:
        self._lookup, self._cache, self._client = lookup, lookup.cache, client
        self._history, self._runner = history, runner
        self._fetches: dict[tuple[bytes, int, frozenset[UpstreamServer]], _Fetch] = {}

    async def obtain(self, name: bytes, rtype: int, budget: Budget) -> Entry:
        """The entry that speaks for a name and type, from the cache or else from a server. Raises Failure."""
        return self._lookup.find(name, rtype, budget) or await self.fetch(name, rtype, budget)

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: Collection[UpstreamServer] = ()) -> Entry:
        key = name, rtype, frozenset(avoid)
        budget.asked.add((name, rtype))
        for _ in range(MAX_JOINS):
            fetch = self._fetches.get(key)
            if fetch is None or (
                fetch.owner is not budget and self._cache.markers.overtook(name, rtype, fetch.owner.began)
            ):
                break
            if fetch.owner is budget:
                raise Unreachable(f"the address of {name_to_text(name)} depends on itself")
            if fetch.owner.waits_for(budget):
                break
            if entry := await self._join(fetch, name, rtype, budget):
                return entry
        fetch = self._fetches[key] = _Fetch(budget)
        try:
            fetch.entries = await Iteration(
                self._lookup, self._client, self._history, self._follow, name, rtype, budget, avoid
            ).run()
        except Unreachable as failure:
            if not budget.depth:  # Further down, the cause may be the owner's own loop.
                fetch.failure = failure
            raise
        finally:
            if fetch.done is not None:
                fetch.done.set()
            if self._fetches.get(key) is fetch:
                del self._fetches[key]
        return fetch.entries[0]

    def note_bogus(self, server: UpstreamServer, zone: bytes) -> None:
        """The zone's other servers go first from now on."""
        self._history.was_lame(server, zone)

    async def _join(self, fetch: _Fetch, name: bytes, rtype: int, budget: Budget) -> Entry | None:
        """None if the fetch's owner gave up, or if an EXPIRE message has made its result doubtful."""
        cache, began = self._cache, fetch.owner.began
        self._lookup.counters["joined_fetches"] += 1
        budget.awaited = fetch.owner
        if fetch.done is None:
            fetch.done = trio.Event()
        try:
            await self._runner.ensure_task()
            with trio.move_on_after(budget.time_left(cache.now())):
                await fetch.done.wait()
        finally:
            budget.awaited = None
        if not fetch.done.is_set():
            raise OutOfTime
        if fetch.failure and not cache.markers.overtook(name, rtype, began):
            raise Unreachable(str(fetch.failure), fetch.failure.heard)
        if not fetch.entries or any(cache.judge(entry, began) is Verdict.OVERTAKEN for entry in fetch.entries):
            return None
        budget.seen.update((entry.key, entry) for entry in fetch.entries)
        return fetch.entries[0]

    async def _follow(self, name: bytes, rtype: int, budget: Budget) -> Entry:
        """The end of a name server's aliases."""
        chain = Chain(name, rtype)
        while not chain.complete:
            chain.add(self._lookup.find_local(chain.name, rtype) or await self.obtain(chain.name, rtype, budget))
        return chain.links[-1][1]
