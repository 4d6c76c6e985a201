"""Getting an entry that the cache lacks, with one fetch for all who want it. No I/O."""

from collections.abc import Collection

from secondaryd.resolver.budget import Budget, Unreachable
from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.machine import Machine, Procedure, Search, Steps, Task, Wait
from secondaryd.resolver.result import Chain
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.resolver.upstream.inquiry import Course
from secondaryd.resolver.upstream.iteration import Iteration
from secondaryd.wire.constants import A
from secondaryd.wire.text import name_to_text

MAX_JOINS = 3
_NOBODY: frozenset[UpstreamServer] = frozenset()


class Fetcher:
    """It does not validate. There are no more fetches than questions, times the depth that one may go to."""

    def __init__(self, lookup: Lookup, client: UpstreamClient, machine: Machine) -> None:
        self.lookup = lookup
        self.client = client
        self.machine = machine
        self.under_way: dict[tuple[bytes, int, frozenset[UpstreamServer]], Fetch] = {}

    def obtain(self, name: bytes, rtype: int, budget: Budget) -> Steps[Entry]:
        """The entry that speaks for a name and type, from the cache or else from a server. Raises Failure."""
        entry = self.lookup.find(name, rtype, budget)
        if entry is None:
            entry = yield from self.fetch(name, rtype, budget)
        return entry

    def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: Collection[UpstreamServer] = ()) -> Steps[Entry]:
        fetch = Fetch(self, name, rtype, budget, frozenset(avoid))
        yield fetch
        return fetch.outcome()

    def note_bogus(self, server: UpstreamServer, zone: bytes) -> None:
        """The zone's other servers go first from now on."""
        self.client.history.was_lame(server, zone, A)

    def find_address(self, name: bytes, rtype: int, budget: Budget) -> Search:
        """The end of a name server's aliases."""
        return Procedure(self._follow(Chain(name, rtype), budget))

    def _follow(self, chain: Chain, budget: Budget) -> Steps[Entry]:
        while not chain.complete:
            entry = self.lookup.find_local(chain.name, chain.rtype)
            if entry is None:
                entry = yield from self.obtain(chain.name, chain.rtype, budget)
            chain.add(entry)
        return chain.links[-1][1]


class Fetch(Search):
    """It waits for the same fetch by another question, if there is one. Otherwise it iterates."""

    def __init__(
        self, fetcher: Fetcher, name: bytes, rtype: int, budget: Budget, avoid: frozenset[UpstreamServer] = _NOBODY
    ) -> None:
        Search.__init__(self)
        self._fetcher = fetcher
        self._name = name
        self._rtype = rtype
        self._budget = budget
        self._key = name, rtype, avoid
        self._joins = 0
        self._joined: Fetch | None = None
        self._wait: Wait | None = None
        self._iteration: Iteration | None = None
        self._entries: list[Entry] | None = None
        self._shared_failure: Unreachable | None = None
        self._followers: list[Wait] = []

    def advance(self) -> Task | None:
        if self._iteration is not None:
            self._take_own(self._iteration)
            return None
        if self._joined is not None and self._take_joined(self._joined):
            return None
        self.entry = self._fetcher.lookup.find_served(self._name, self._rtype, self._budget)
        if self.entry is not None:
            return None
        self._budget.asked.add((self._name, self._rtype))
        other = self._fetcher.under_way.get(self._key)
        if other is not None and self._may_join(other):
            return self._join(other)
        return self._iterate()

    def close(self) -> None:
        self._budget.awaited = None
        if self._fetcher.under_way.get(self._key) is self:
            del self._fetcher.under_way[self._key]
        for wait in self._followers:
            self._fetcher.machine.wake(wait)

    def _iterate(self) -> Task:
        fetcher = self._fetcher
        route = fetcher.lookup.route_for(self._name, self._rtype, self._budget)
        course = Course(fetcher.lookup, fetcher.client, fetcher.find_address, route, self._budget, self._key[2])
        fetcher.under_way[self._key] = self
        self._iteration = Iteration(course, self._name, self._rtype)
        return self._iteration

    def _take_own(self, iteration: Iteration) -> None:
        failure = iteration.failure
        if failure is not None:
            # Further down, the cause may be this question's own loop.
            if isinstance(failure, Unreachable) and not self._budget.depth:
                self._shared_failure = failure
            raise failure
        assert iteration.entries is not None
        self._entries = iteration.entries
        self.entry = iteration.entries[0]

    def _may_join(self, other: "Fetch") -> bool:
        owner = other._budget
        if self._joins >= MAX_JOINS:
            return False
        if owner is self._budget:
            raise Unreachable(f"the address of {name_to_text(self._name)} depends on itself")
        is_outdated = self._fetcher.lookup.cache.markers.overtook(self._name, self._rtype, owner.began)
        return not is_outdated and not owner.waits_for(self._budget)

    def _join(self, other: "Fetch") -> Task:
        self._fetcher.lookup.counters["joined_fetches"] += 1
        self._joins += 1
        self._joined = other
        self._budget.awaited = other._budget
        self._wait = Wait(self._budget.deadline)
        other._followers.append(self._wait)
        return self._wait

    def _take_joined(self, other: "Fetch") -> bool:
        """False if its question gave up, or if an EXPIRE message has made its result doubtful."""
        cache = self._fetcher.lookup.cache
        began = other._budget.began
        self._budget.awaited = None
        assert self._wait is not None
        if self._wait.failure is not None:
            raise self._wait.failure
        if other._shared_failure is not None and not cache.markers.overtook(self._name, self._rtype, began):
            raise Unreachable(str(other._shared_failure), other._shared_failure.heard)
        if other._entries is None or Verdict.OVERTAKEN in [cache.judge(entry, began) for entry in other._entries]:
            return False
        for entry in other._entries:
            self._budget.seen[entry.key] = entry
        self.entry = other._entries[0]
        return True
