"""The resolver without its listeners: a question in, a Result out."""

import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable

import trio

from secondaryd import log
from secondaryd.resolver.budget import DEADLINE, Budget, Exhausted, Failure, OutOfTime
from secondaryd.resolver.cache.cache import Dependents, RecordCache
from secondaryd.resolver.cache.entry import UNCHECKED, Entry
from secondaryd.resolver.dnssec import sentinel
from secondaryd.resolver.engine import peerdata
from secondaryd.resolver.engine.listing import list_cache
from secondaryd.resolver.engine.peerdata import Sharer
from secondaryd.resolver.engine.rebinding import filter_private
from secondaryd.resolver.engine.renewal import Renewer, renewal_time
from secondaryd.resolver.engine.validator import Validator
from secondaryd.resolver.inline import InlineRunner
from secondaryd.resolver.lookup import Lookup, NoRoute
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.resolver.result import Chain, Result
from secondaryd.resolver.settings import Settings
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.resolver.upstream.fetcher import Fetcher
from secondaryd.resolver.upstream.servers import ServerHistory
from secondaryd.resolver.upstream.transport import NetworkTransport, TaskTransport, Transport
from secondaryd.wire.constants import DNSKEY, REFUSED, SERVFAIL
from secondaryd.wire.dnssec import Rrsig
from secondaryd.wire.ede import EDE_BOGUS, EDE_OTHER
from secondaryd.wire.record import Record

STALE_AFTER = 1.8  # How long a client waits before it gets a stale answer (RFC 8767 §5).
MAX_REFRESHES = 256
_UPKEEP_INTERVAL = 1.0
_COUNTERS = (
    "upstream_queries upstream_timeouts upstream_errors joined_fetches lagging_replies failed_resolutions "
    "validated_secure validated_insecure validated_bogus synthesized stale_answers prefetches priming_queries"
)


class Engine:
    """`now` is trio's clock, and `wall` the time of day, for signatures. Names may be in any case.

    `dependents` hears of every entry that the cache drops, and `sharer` of every new answer that is fit to share.
    """

    def __init__(
        self,
        settings: Settings,
        transport: Transport | None = None,
        now: Callable[[], float] = trio.current_time,
        wall: Callable[[], float] = time.time,
        dependents: Dependents | None = None,
        sharer: Sharer | None = None,
        runner: InlineRunner | None = None,
    ) -> None:
        self._runner = runner = runner or InlineRunner()
        self.now = now
        self.cache = RecordCache(settings, now, dependents)
        self._sharer = sharer
        self._counters = Counter(dict.fromkeys(_COUNTERS.split(), 0))
        self._network = NetworkTransport(runner, now)
        self._network.reconfigure(settings)
        self._lookup = Lookup(self.cache, settings, self._counters)
        history = ServerHistory(now)
        client = UpstreamClient(
            TaskTransport(transport, runner) if transport else self._network, runner, history, now, self._counters
        )
        self._fetcher = Fetcher(self._lookup, client, history, runner)
        self._validator = Validator(self._lookup, self._fetcher, wall)
        self._renewer = Renewer(self._lookup, self._fetcher, self._validator, self._counters)
        self._nursery: trio.Nursery | None = None

    @property
    def counters(self) -> dict[str, int]:
        return {**self._counters, "cache_evictions": self.cache.evictions}

    def reconfigure(self, settings: Settings) -> None:
        """The cache stays, but for the zones whose source changed. New anchors apply to what it already holds."""
        self._lookup.reconfigure(settings)
        self._network.reconfigure(settings)

    async def run(self) -> None:
        """Do upkeep, prime, prefetch, and refresh stale answers in the background. Answers are right without it."""
        try:
            async with trio.open_nursery() as self._nursery:
                self._nursery.start_soon(self._renewer.keep_primed)
                while True:
                    self._network.close_idle()
                    await trio.sleep(0 if self.cache.tidy() else _UPKEEP_INTERVAL)
        finally:
            self._nursery = None
            self._network.close_idle(0)

    def cached(self, name: bytes, rtype: int, cd: bool = False) -> Result | None:
        """The result, if it needs no fetch and no validation."""
        chain, budget = Chain(name.lower(), rtype), Budget(self.cache.epoch)
        try:
            while not chain.complete:
                entry = self._lookup.find_local(chain.name, rtype) or self._lookup.find(chain.name, rtype, budget)
                if entry is None or (entry.security is UNCHECKED and not cd):
                    error = self.cache.failures.get(chain.name, rtype, cd)
                    return error and (self._stale(name, rtype) or Result(SERVFAIL, error=error))
                chain.add(_acceptable(entry, cd))
        except Failure as failure:
            return Result(
                REFUSED if isinstance(failure, NoRoute) and not chain.links else SERVFAIL, error=failure.error
            )
        result = self._finish(chain, cd)
        if self._lookup.settings.prefetch:
            result.expires = min(result.expires, self._prefetch(chain))
        return result

    async def resolve(self, name: bytes, rtype: int, cd: bool = False) -> Result:
        """With `cd`, data is given whether it validates or not. Whatever other servers do, this returns in time."""
        return self.cached(name, rtype, cd) or await self.fetch(name, rtype, cd)

    def fetch(self, name: bytes, rtype: int, cd: bool) -> Awaitable[Result]:
        """`resolve`, for a question that `cached` has just been unable to answer. It may be awaited inline."""
        nursery = self._nursery
        if nursery is None or self._stale_chain(name, rtype) is None or len(nursery.child_tasks) >= MAX_REFRESHES:
            return self._resolve(name, rtype, cd)
        return self._resolve_or_serve_stale(nursery, name, rtype, cd)

    async def _resolve_or_serve_stale(self, nursery: trio.Nursery, name: bytes, rtype: int, cd: bool) -> Result:
        send, receive = trio.open_memory_channel[Result](1)

        async def refresh() -> None:
            result = await self._resolve(name, rtype, cd)
            result.reusable = False  # Other tasks will run before it is used, and may drop its sources.
            send.send_nowait(result)

        nursery.start_soon(refresh)
        await self._runner.ensure_task()
        with trio.move_on_after(STALE_AFTER):
            return await receive.receive()
        with trio.move_on_after(DEADLINE):
            return self._stale(name, rtype) or await receive.receive()
        return Result(SERVFAIL, error=(EDE_OTHER, "the resolver is stopping"))

    async def zone_keys(self, zone: bytes) -> tuple[Record, ...]:
        """The zone's DNSKEY records, if they validate."""
        result = await self.resolve(zone, DNSKEY)
        records = [record for record in result.answer if result.secure and record.owner == zone.lower()]
        is_apex = any(r.covers == DNSKEY and Rrsig.from_rdata(r.rdata).signer == r.owner for r in records)
        return tuple(record for record in records if is_apex and record.rtype == DNSKEY)

    async def fetch_unchecked(self, name: bytes, rtype: int) -> Entry:
        return await self._renewer.fetch_unchecked(name, rtype)

    async def prime(self) -> bool:
        """Ask for the root's servers now. `run` does so whenever it is time."""
        return await self._renewer.prime()

    def list_cache(self, query: CacheQuery) -> CachePage:
        return list_cache(self.cache, self._lookup.local, query, self._lookup.settings.serve_stale)

    def learn(self, records: Iterable[Record], *, secure: bool = False, age: float = 0) -> int:
        """Store the answer section that a trusted peer sent `age` seconds ago, and count the RRsets taken."""
        return peerdata.learn(self._lookup, records, secure, age)

    async def _resolve(self, name: bytes, rtype: int, cd: bool) -> Result:
        chain, budget = Chain(name.lower(), rtype), Budget(self.cache.epoch, self.now() + DEADLINE)
        try:
            obtain = self._fetcher.obtain if cd else self._validator.obtain
            while not chain.complete:
                entry = self._lookup.find_local(chain.name, rtype) or await obtain(chain.name, rtype, budget)
                chain.add(_acceptable(entry, cd))
                budget.spent_on_aliases = bool(budget.seen or budget.signature_checks)
            if self._sharer and self._sharer.addresses and (news := peerdata.shareable(chain, budget)):
                self._sharer.share(news.links[0][0], rtype, news.result(self.now()))
            return self._finish(chain, cd)
        except Failure as failure:
            self._counters["failed_resolutions"] += 1
            if _is_due_to_last_name(failure, chain, budget):
                self.cache.failures.add(chain.name, rtype, cd, failure.error, budget.began)
            return self._stale(name, rtype) or Result(SERVFAIL, error=failure.error)
        except Exception:
            log.bug("resolving", name=name, type=rtype)
            return Result(SERVFAIL, error=(EDE_OTHER, "internal error"))

    def _prefetch(self, chain: Chain) -> float:
        """Renew the entries that are due, and say when the next one is."""
        nursery, now = self._nursery, self.now()
        for name, entry in chain.links:
            if nursery and renewal_time(entry) <= now < entry.expires and len(nursery.child_tasks) < MAX_REFRESHES:
                entry.renewing = True
                nursery.start_soon(self._renewer.prefetch, name, chain.rtype, entry)
        return min([renewal_time(link[1]) for link in chain.links])

    def _result(self, chain: Chain, stale: bool) -> Result:
        result, settings = chain.result(self.now(), stale), self._lookup.settings
        if settings.filter_private and not result.authoritative:
            filter_private(chain.links[0][0], result, settings)
        return result

    def _finish(self, chain: Chain, cd: bool) -> Result:
        result = self._result(chain, False)
        result.secure &= not cd  # Otherwise AD would depend on what others had asked before.
        if result.secure and sentinel.withholds(chain.links[0][0], chain.rtype, self._lookup.anchors):
            return Result(SERVFAIL)
        result.reusable = True
        for entry in result.sources:
            result.reusable &= self.cache.holds(entry)
        return result

    def _stale(self, name: bytes, rtype: int) -> Result | None:
        if (chain := self._stale_chain(name, rtype)) is None:
            return None
        self._counters["stale_answers"] += 1
        return self._result(chain, True)

    def _stale_chain(self, name: bytes, rtype: int) -> Chain | None:
        if not self._lookup.settings.serve_stale:
            return None
        chain = Chain(name.lower(), rtype)
        try:
            while not chain.complete:
                entry = self._lookup.find_local(chain.name, rtype) or self._lookup.find_stale(chain.name, rtype)
                if entry is None:
                    return None
                chain.add(entry)
        except Failure:
            return None
        return chain


def _acceptable(entry: Entry, cd: bool) -> Entry:
    if not cd and not entry.is_trusted:
        raise Failure(*entry.error or (EDE_BOGUS, ""))
    return entry


def _is_due_to_last_name(failure: Failure, chain: Chain, budget: Budget) -> bool:
    """Otherwise anyone could make a name fail for all, with aliases to it that loop or use up the allowances."""
    if chain.links and chain.links[-1][0] == chain.name:
        return False
    return not (budget.spent_on_aliases and isinstance(failure, Exhausted | OutOfTime))
