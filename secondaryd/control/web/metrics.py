"""Status as Prometheus metrics."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeVar

from prometheus_client import generate_latest
from prometheus_client.core import Metric

from secondaryd.control import health
from secondaryd.status import CacheStatus, PrimaryTotals, ResolverStatus, Status, ZoneStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
T = TypeVar("T")
_Labelled = Iterable[tuple[dict[str, str], T]]


def render(status: Status, *, zone_queries: bool = False) -> bytes:
    return generate_latest(_Collector(status, zone_queries))


class _Collector(NamedTuple):
    status: Status
    zone_queries: bool

    def collect(self) -> Iterator[Metric]:
        yield from _daemon(self.status)
        yield from _queries(self.status)
        yield from _zones(self.status.zones)
        if self.zone_queries:
            counts = (({"zone": zone.name}, zone.queries) for zone in self.status.zones)
            yield _family("zone_queries_total", "Queries for the zone.", counts)
        if dnstap := self.status.dnstap:
            yield _single("dnstap_written_total", "Queries written to dnstap.", dnstap.written)
            yield _single("dnstap_dropped_total", "Queries that dnstap had no room for.", dnstap.dropped)
        yield from _primaries(self.status)
        yield from _caches(self.status.caches)
        if self.status.resolver:
            yield from _resolver(self.status.resolver)


def _family(name: str, text: str, items: _Labelled[T], value: Callable[[T], float | None] | None = None) -> Metric:
    """A name that ends in _total is a counter. An item whose value is None has no sample."""
    kind: Literal["counter", "gauge"] = "counter" if name.endswith("_total") else "gauge"
    family = Metric(f"secondaryd_{name.removesuffix('_total')}", text, kind)
    for labels, item in items:
        number = value(item) if value else item
        if isinstance(number, int | float):
            family.add_sample(f"secondaryd_{name}", labels, number)
    return family


def _single(name: str, text: str, value: float) -> Metric:
    return _family(name, text, [({}, value)])


def _daemon(status: Status) -> Iterator[Metric]:
    build = {"version": status.version, "compiled": str(status.compiled).lower()}
    yield _family("build_info", "The version, and whether the hot modules are compiled.", [(build, 1)])
    yield _single("uptime_seconds", "Time since the daemon started.", status.uptime)
    yield _single("workers", "Processes that are answering queries.", status.workers)
    yield _single("addresses_not_up", "Listening addresses that the machine lacks.", len(status.addresses_not_up))
    yield _single(
        "removed_zones", "Zones that are no longer served, and whose data is kept.", len(status.removed_zones)
    )
    yield _single("store_bytes", "Size of the zone store.", status.store_bytes)


def _queries(status: Status) -> Iterator[Metric]:
    counts = status.queries
    by_transport = [({"transport": "udp"}, counts.udp), ({"transport": "tcp"}, counts.tcp)]
    yield _family("queries_total", "Authoritative queries received.", by_transport)
    yield _family("responses_total", "Authoritative responses.", (({"rcode": r}, n) for r, n in counts.rcodes.items()))
    yield _single("truncated_total", "Responses that did not fit.", counts.truncated)
    yield _single("rate_limited_total", "Responses withheld or cut by the rate limit.", counts.rate_limited)
    yield _single("dropped_total", "Messages that got no response.", counts.dropped)
    yield _single("transfers_out_total", "Outgoing zone transfers.", counts.transfers_out)


def _seconds_left(zone: ZoneStatus) -> float | None:
    return 0 if zone.state == "expired" else zone.expires_in


def _zones(zones: list[ZoneStatus]) -> Iterator[Metric]:
    items = [({"zone": zone.name}, zone) for zone in zones]
    yield _family("zone_serving", "1 if the zone is being answered.", items, health.is_served)
    yield _family(
        "zone_current",
        "1 if the last refresh or load succeeded, and nothing newer is known.",
        items,
        lambda z: z.state == "current",
    )
    yield _family("zone_held", "1 if the zone is held.", items, lambda z: z.held is not None)
    yield _family(
        "zone_kept_back", "1 if max_shrink keeps a version back.", items, lambda z: z.waiting_serial is not None
    )
    yield _family("zone_serial", "The serial held.", items, lambda z: z.serial)
    yield _family("zone_records", "Records in the version held.", items, lambda z: z.records)
    yield _family("zone_expires_in_seconds", "Time left on a secondary zone's expire timer.", items, _seconds_left)
    yield _family("zone_soa_expire_seconds", "The SOA expire field.", items, lambda z: z.soa_expire)


def _primaries(status: Status) -> Iterator[Metric]:
    """Over all zones, or there would be a series for every pair."""
    failing: Counter[str] = Counter()
    for zone in status.zones:
        for primary in zone.primaries:
            failing[primary.address] += bool(primary.error)
    totals = {address: PrimaryTotals(address=address) for address in failing}
    totals |= {primary.address: primary for primary in status.primaries}
    items = [({"primary": address}, primary) for address, primary in totals.items()]
    yield _family("primary_transfers_total", "Transfers completed from a primary.", items, lambda p: p.transfers)
    yield _family(
        "primary_failures_total", "Failed checks of and transfers from a primary.", items, lambda p: p.failures
    )
    yield _family(
        "primary_failing_zones",
        "Zones whose last attempt at a primary failed.",
        items,
        lambda p: failing.get(p.address),
    )


def _caches(caches: list[CacheStatus]) -> Iterator[Metric]:
    items = [({"cache": cache.name}, cache) for cache in caches]
    yield _family("fanout_backlog", "Flushes that a cache has not yet confirmed.", items, lambda c: c.backlog)
    yield _family("fanout_lag_seconds", "Age of the oldest unconfirmed flush.", items, lambda c: c.lag)
    yield _family("fanout_confirmed_total", "Flushes that a cache confirmed.", items, lambda c: c.confirmed)
    yield _family("fanout_failures_total", "Failed attempts to flush a cache.", items, lambda c: c.failures)
    yield _family("fanout_unsupported", "1 if a cache does not take our flushes.", items, lambda c: c.unsupported)


def _resolver(resolver: ResolverStatus) -> Iterator[Metric]:
    yield _single("resolver_up", "1 if the resolver's process responds.", resolver.responding)
    if not resolver.responding:
        return
    yield _single("resolver_cache_entries", "Entries in the resolver's cache.", resolver.cache_entries)
    yield _single("resolver_cache_bytes", "Size of the resolver's cache.", resolver.cache_bytes)
    for name, count in resolver.counters.items():
        words = re.findall("[a-z0-9]+", name.lower())
        yield _single(f"resolver_{'_'.join(words)}_total", f"The resolver's count of {' '.join(words)}.", count)
