"""The resolver without its listeners: a question in, a Result out."""

import time
from collections.abc import Callable, Iterable

import trio

from secondaryd.resolver.budget import DEADLINE, Budget
from secondaryd.resolver.cache.cache import Dependents, RecordCache
from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.engine import peerdata
from secondaryd.resolver.engine.listing import list_cache
from secondaryd.resolver.engine.peerdata import Sharer
from secondaryd.resolver.engine.renewal import Renewer, renewal_time
from secondaryd.resolver.engine.resolution import Resolution, Resources
from secondaryd.resolver.engine.validator import Validator
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.resolver.result import Chain, Result
from secondaryd.resolver.secondary import Asker
from secondaryd.resolver.settings import Settings
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.resolver.upstream.fetcher import Fetcher
from secondaryd.resolver.upstream.network import NetworkCarrier
from secondaryd.resolver.upstream.servers import ServerHistory
from secondaryd.resolver.upstream.transport import Transport, TransportCarrier
from secondaryd.wire.constants import DNSKEY
from secondaryd.wire.dnssec import Rrsig
from secondaryd.wire.record import Record

MAX_PREFETCHES = 256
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
    ) -> None:
        self.now = now
        self.pump = Pump(now)
        self.cache = RecordCache(settings, now, dependents)
        self._counters = dict.fromkeys(_COUNTERS.split(), 0)
        self._network = NetworkCarrier(self.pump)
        self._network.reconfigure(settings)
        self.lookup = Lookup(self.cache, settings, self._counters)
        carrier = TransportCarrier(self.pump, transport) if transport else self._network
        client = UpstreamClient(carrier, self.pump.machine, ServerHistory(now), now, self._counters)
        fetcher = Fetcher(self.lookup, client, self.pump.machine)
        validator = Validator(self.lookup, fetcher, wall)
        self._resources = Resources(self.lookup, fetcher, validator, sharer, now)
        self._renewer = Renewer(self.lookup, fetcher, validator, self.pump)
        self._nursery: trio.Nursery | None = None

    @property
    def counters(self) -> dict[str, int]:
        return {**self._counters, "cache_evictions": self.cache.evictions}

    def reconfigure(self, settings: Settings) -> None:
        """The cache stays, but for the zones whose source changed. New anchors apply to what it already holds."""
        self.lookup.reconfigure(settings)
        self._network.reconfigure(settings)

    async def run(self) -> None:
        """Do upkeep, prime and prefetch. Answers are right without it. When it ends, so does all work under way."""
        try:
            async with trio.open_nursery() as self._nursery:
                self._nursery.start_soon(self._renewer.keep_primed)
                while True:
                    self.catch_up()  # An old view keeps the store from using freed pages again.
                    await trio.sleep(0 if self.cache.tidy() else _UPKEEP_INTERVAL)
        finally:
            self._nursery = None
            self.pump.close()
            self._network.close()

    def catch_up(self) -> None:
        """Call it after reading queries, and before using a response that was made earlier."""
        if self.lookup.served is not None:
            self.lookup.served.catch_up()

    def resolution(self, name: bytes, rtype: int, cd: bool, asker: Asker | None = None) -> Resolution:
        """A question. Try `from_cache`, and if that gives nothing, give it to the pump's machine."""
        budget = Budget(self.cache.markers.epoch, self.now() + DEADLINE)
        budget.asker = asker
        return Resolution(self._resources, name, rtype, cd, budget)

    def from_cache(self, resolution: Resolution) -> Result | None:
        result = resolution.from_cache()
        if result is not None and result.sources and self.lookup.settings.prefetch:
            result.expires = min(result.expires, self._prefetch(resolution.chain))
        return result

    def cached(self, name: bytes, rtype: int, cd: bool = False) -> Result | None:
        """The result, if it needs no fetch and no validation."""
        return self.from_cache(self.resolution(name, rtype, cd))

    async def resolve(self, name: bytes, rtype: int, cd: bool = False) -> Result:
        """With `cd`, data is given whether it validates or not. Whatever other servers do, this returns in time."""
        resolution = self.resolution(name, rtype, cd)
        if self.from_cache(resolution) is None:
            await self.pump.complete(resolution)
        return resolution.outcome()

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
        return list_cache(self.cache, self.lookup.local, query)

    def learn(self, records: Iterable[Record], *, secure: bool = False, age: float = 0) -> int:
        """Store the answer section that a trusted peer sent `age` seconds ago, and count the RRsets taken."""
        return peerdata.learn(self.lookup, records, secure, age)

    def _prefetch(self, chain: Chain) -> float:
        """Renew the entries that are due, and say when the next one is."""
        nursery, now = self._nursery, self.now()
        for name, entry in chain.links:
            if nursery and renewal_time(entry) <= now < entry.expires and len(nursery.child_tasks) < MAX_PREFETCHES:
                entry.renewing = True
                self.pump.yield_soon()
                nursery.start_soon(self._renewer.prefetch, name, chain.rtype, entry)
        return min([renewal_time(link[1]) for link in chain.links])
