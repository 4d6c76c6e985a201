"""One question: from its name, through its aliases, to a Result. No I/O."""

from collections.abc import Callable
from typing import Final

from secondaryd.resolver.budget import DEADLINE, Bogus, Budget, Exhausted, Failure, OutOfTime
from secondaryd.resolver.cache.entry import BOGUS, UNCHECKED, Entry
from secondaryd.resolver.dnssec import sentinel
from secondaryd.resolver.engine import peerdata
from secondaryd.resolver.engine.peerdata import Sharer
from secondaryd.resolver.engine.rebinding import filter_private
from secondaryd.resolver.engine.validator import Validator
from secondaryd.resolver.lookup import Lookup, NoRoute
from secondaryd.resolver.machine import Procedure, Search, Task, TaskStack, Wait
from secondaryd.resolver.result import Chain, Result
from secondaryd.resolver.secondary import Asker
from secondaryd.resolver.served import Prohibited, Unserved
from secondaryd.resolver.upstream.fetcher import Fetch, Fetcher
from secondaryd.wire.constants import REFUSED, SERVFAIL
from secondaryd.wire.ede import EDE_BOGUS
from secondaryd.wire.text import describe

STALE_AFTER = 1.8  # How long a client waits before it gets a stale answer (RFC 8767 §5).
TARGET_WAIT = 0.4  # The part of that which a stale alias leaves for asking about its target.
MAX_REFRESHES = 256

# What is being done about the name that the chain has come to.
LOOKING: Final = 0  # The cache is next.
MISSING: Final = 1  # The cache has nothing, or `_unchecked`.
FETCHING: Final = 2
VALIDATING: Final = 3
REFRESHING: Final = 4  # There is a stale entry, so the fetch is a job of its own, which may outlast this one.
DONE: Final = 5

MOVES: Final = {
    LOOKING: (LOOKING, MISSING, DONE),
    MISSING: (FETCHING, VALIDATING, REFRESHING),
    FETCHING: (LOOKING, MISSING, DONE),
    VALIDATING: (LOOKING, DONE),
    REFRESHING: (LOOKING, REFRESHING, DONE),
}


class Resources:
    """What all questions share."""

    def __init__(
        self, lookup: Lookup, fetcher: Fetcher, validator: Validator, sharer: Sharer | None, now: Callable[[], float]
    ) -> None:
        self.lookup = lookup
        self.fetcher = fetcher
        self.validator = validator
        self.sharer = sharer
        self.now = now
        self.refreshes = 0


class Resolution(Task):
    """With `cd`, data is given whether it validates or not. Whatever other servers do, it ends by its deadline.

    Each name in the chain stands alone: if one's servers fail, its stale entry is used, and the next is looked up.
    """

    def __init__(self, resources: Resources, name: bytes, rtype: int, cd: bool, budget: Budget) -> None:
        Task.__init__(self)
        self.chain = Chain(name.lower(), rtype)
        self.result: Result | None = None
        self.allows_stale: bool = resources.lookup.settings.serve_stale > 0
        self._resources = resources
        self._cd = cd
        self._budget = budget
        self._step = LOOKING
        self._has_asked = False
        self._is_stale = False
        self._unchecked: Entry | None = None
        self._search: Search
        self._refresh: _Refresh

    def from_cache(self) -> Result | None:
        """The result, if it needs no fetch and no validation. Otherwise, run the task."""
        try:
            self._follow_cache()
        except Failure as failure:
            self._fail(failure)
        return self.result

    def outcome(self) -> Result:
        """Once the task has ended."""
        if self.result is not None:
            return self.result
        assert self.failure is not None
        return Result(SERVFAIL, self.failure.error)

    def advance(self) -> Task | None:
        self._has_asked = True
        try:
            if self._step == REFRESHING:
                wait = self._after_refresh()
                if wait is not None:
                    return wait
            elif self._step in (FETCHING, VALIDATING):
                self._after_search()
            self._follow_cache()
            return self._obtain() if self._step == MISSING else None
        except Failure as failure:
            self._note(failure)
            self._fail(failure)
            return None

    def _move(self, step: int) -> None:
        assert step in MOVES[self._step], f"step {self._step} cannot become {step}"
        self._step = step
        self._budget.is_validating = step == VALIDATING

    def _follow_cache(self) -> None:
        lookup = self._resources.lookup
        chain = self.chain
        while self._step == LOOKING:
            if chain.complete:
                self._finish()
                return
            entry = lookup.find_local(chain.name, chain.rtype)
            if entry is None:
                entry = lookup.find(chain.name, chain.rtype, self._budget)
            if entry is not None and (self._cd or entry.security is not UNCHECKED):
                self._add(entry)
                continue
            error = lookup.cache.failures.get(chain.name, chain.rtype, self._cd)
            if error is not None:
                self._add_stale(Failure(error[0], error[1]))
            else:
                self._unchecked = entry
                self._move(MISSING)

    def _obtain(self) -> Task:
        resources = self._resources
        chain = self.chain
        if self._unchecked is not None:
            self._move(VALIDATING)
            self._search = Procedure(
                resources.validator.validate_in_turn(self._unchecked, chain.name, chain.rtype, self._budget)
            )
            return self._search
        stale = self._stale_entry(chain.name) if resources.refreshes < MAX_REFRESHES else None
        if stale is not None:
            self._refresh = _Refresh(resources, chain.name, chain.rtype, self._cd, self._budget.asker)
            return self._wait_for_refresh(self._patience(chain.name, stale))
        self._move(FETCHING)
        self._search = Fetch(resources.fetcher, chain.name, chain.rtype, self._budget)
        return self._search

    def _after_search(self) -> None:
        failure = self._search.failure
        if failure is not None:
            if self._stale_entry(self.chain.name) is not None:
                self._note(failure)
            self._add_stale(failure)
            return
        entry = self._search.outcome()
        if entry.security is UNCHECKED and not self._cd and self._step == FETCHING:
            self._unchecked = entry
            self._move(MISSING)
        else:
            self._add(entry)

    def _wait_for_refresh(self, deadline: float) -> Wait:
        self._move(REFRESHING)
        self._refresh.wait = Wait(deadline)
        return self._refresh.wait

    def _after_refresh(self) -> Wait | None:
        """Take the links that it has found, and a stale one for the name at which it is stuck."""
        other = self._refresh.resolution
        now = self._resources.now()
        is_over = self._refresh.top is None
        if not is_over and now < self._budget.deadline:
            stale = self._stale_entry(other.chain.name)
            deadline = now + TARGET_WAIT if stale is None else self._patience(other.chain.name, stale)
            if now < deadline:
                return self._wait_for_refresh(deadline)
        for _, entry in other.chain.links:
            self._add(entry)
        if not self.chain.complete:
            error = other.outcome().error if is_over else None
            self._add_stale(OutOfTime() if error is None else Failure(error[0], error[1]))
        return None

    def _patience(self, name: bytes, stale: Entry) -> float:
        """Until when the client should wait for something better than this entry."""
        until = self._budget.deadline - DEADLINE + STALE_AFTER
        return until if stale.target(name, self.chain.rtype) is None else until - TARGET_WAIT

    def _stale_entry(self, name: bytes) -> Entry | None:
        return self._resources.lookup.find_stale(name, self.chain.rtype, self._budget) if self.allows_stale else None

    def _add_stale(self, failure: Failure) -> None:
        stale = self._stale_entry(self.chain.name)
        if stale is None:
            raise failure
        self._is_stale = True
        self._add(stale)

    def _add(self, entry: Entry) -> None:
        chain = self.chain
        if not self._cd:
            if entry.security is BOGUS or entry.security is UNCHECKED:
                raise Failure(*entry.error or (EDE_BOGUS, ""))
            if self._resources.lookup.is_above_anchor(entry, chain.name, chain.rtype):
                raise Bogus(EDE_BOGUS, f"{describe(entry.name, entry.rtype)} hides the name's trust anchor")
        chain.add(entry)
        self._budget.spent_on_aliases = self._has_asked
        self._move(LOOKING)

    def _finish(self) -> None:
        lookup = self._resources.lookup
        chain = self.chain
        if self._has_asked:
            self._share()
        result = chain.result(self._resources.now(), self._is_stale)
        if lookup.settings.filter_private and not result.authoritative:
            filter_private(chain.links[0][0], result, lookup.settings)
        if self._cd:
            result.secure = False  # Otherwise AD would depend on what others had asked before.
        result.reusable = not self._is_stale
        for entry in result.sources:
            result.reusable &= lookup.cache.holds(entry)
        if result.reusable and lookup.served is not None:  # Our own zone may expire, or refuse the next client.
            result.reusable = lookup.served.is_apart_from(chain)
        if self._is_stale:
            lookup.counters["stale_answers"] += 1
        if result.secure and sentinel.withholds(chain.links[0][0], chain.rtype, lookup.anchors):
            result = Result(SERVFAIL)
        self.result = result
        self._move(DONE)

    def _share(self) -> None:
        sharer = self._resources.sharer
        if sharer is not None and sharer.addresses and (news := peerdata.shareable(self.chain, self._budget)):
            sharer.share(news.links[0][0], news.rtype, news.result(self._resources.now()))

    def _note(self, failure: Failure) -> None:
        """A refresh notes its own failure."""
        lookup = self._resources.lookup
        if self._step == REFRESHING:
            return
        lookup.counters["failed_resolutions"] += 1
        if not isinstance(failure, Unserved) and _is_due_to_last_name(failure, self.chain, self._budget):
            lookup.cache.failures.add(self.chain.name, self.chain.rtype, self._cd, failure.error, self._budget.began)

    def _fail(self, failure: Failure) -> None:
        is_refused = isinstance(failure, NoRoute) and not self.chain.links and not self._has_asked
        self.result = Result(REFUSED if is_refused or isinstance(failure, Prohibited) else SERVFAIL, failure.error)
        self._move(DONE)


class _Refresh(TaskStack):
    """The rest of a chain, resolved apart from the client that `wait`s for it. It starts at once."""

    def __init__(self, resources: Resources, name: bytes, rtype: int, cd: bool, asker: Asker | None) -> None:
        budget = Budget(resources.lookup.cache.epoch, resources.now() + DEADLINE)
        budget.asker = asker
        self.resolution = Resolution(resources, name, rtype, cd, budget)
        self.resolution.allows_stale = False
        self.wait: Wait
        self._resources = resources
        TaskStack.__init__(self, self.resolution)
        resources.refreshes += 1
        resources.fetcher.machine.start(self)

    def finish(self) -> None:
        self._resources.refreshes -= 1
        self._resources.fetcher.machine.wake(self.wait)


def _is_due_to_last_name(failure: Failure, chain: Chain, budget: Budget) -> bool:
    """Otherwise anyone could make a name fail for all, with aliases to it that loop or use up the allowances."""
    if chain.links and chain.links[-1][0] == chain.name:
        return False
    return not (budget.spent_on_aliases and isinstance(failure, Exhausted | OutOfTime))
