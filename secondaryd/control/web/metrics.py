"""Status as Prometheus metrics."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeVar

from prometheus_client import generate_latest
from prometheus_client.core import HistogramMetricFamily, Metric

from secondaryd.report.figures import Column, Figures, ZoneFigures, from_statuses
from secondaryd.report.overview import Census
from secondaryd.report.wording import STATES
from secondaryd.status import CacheStatus, NotifiedServer, PrimaryTotals, ResolverStatus, Status, XdpStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
T = TypeVar("T")
_Labelled = Iterable[tuple[dict[str, str], T]]
_ZoneFamilies = dict[str, tuple[str, Callable[[ZoneFigures], Column]]]
_OF_A_ZONE: _ZoneFamilies = {
    "zone_serving": ("1 if the zone is being answered.", lambda z: z.serving),
    "zone_current": ("1 if nothing has failed, and nothing newer is known but what is arriving.", lambda z: z.current),
    "zone_held": ("1 if the zone is held.", lambda z: z.held),
    "zone_kept_back": ("1 if max_shrink keeps a version back.", lambda z: z.kept_back),
    "zone_serial": ("The serial held.", lambda z: z.serial),
    "zone_records": ("Records in the version held.", lambda z: z.records),
    "zone_expires_in_seconds": ("Time left on a secondary zone's expire timer.", lambda z: z.expires_in),
    "zone_soa_expire_seconds": ("The SOA expire field.", lambda z: z.soa_expire),
    "zone_signatures_expire_in_seconds": ("Time left on a signed zone's signatures.", lambda z: z.signatures_expire_in),
    "zone_signatures_running_out": ("1 if a signed zone's signer is overdue.", lambda z: z.signatures_running_out),
}
_QUERIES: _ZoneFamilies = {"zone_queries_total": ("Queries for the zone.", lambda z: z.queries)}


def render(status: Status, census: Census, *, zone_queries: bool = False) -> bytes:
    """The zones that `status` lists get series of their own."""
    return b"".join(pieces(Figures(status, census, [from_statuses(status.zones)]), zone_queries=zone_queries))


def pieces(figures: Figures, *, zone_queries: bool = False) -> Iterator[bytes]:
    """Each piece is quick to make."""
    labels = []
    addresses = set(figures.census.failing)
    for zones in figures.zones:
        labels.append([name.replace("\\", "\\\\").replace('"', '\\"') for name in zones.names])
        addresses |= zones.primaries
        yield b""
    yield generate_latest(_Collector(figures.status, figures.census, addresses))
    for name, (text, column) in (_OF_A_ZONE | _QUERIES if zone_queries else _OF_A_ZONE).items():
        kind = "counter" if name.endswith("_total") else "gauge"
        yield f"# HELP secondaryd_{name} {text}\n# TYPE secondaryd_{name} {kind}\n".encode()
        for zones, names in zip(figures.zones, labels, strict=True):
            yield _samples(name, names, column(zones)).encode()


def _samples(name: str, zones: list[str], values: Column) -> str:
    """These lines are written here, since the library takes over ten times as long."""
    start = f'secondaryd_{name}{{zone="'
    distinct = {value for value in set(values) if value is not None}
    if not distinct:
        return ""
    if values.count(values[0]) == len(values):
        end = f'"}} {float(distinct.pop())}\n'
        return start + (end + start).join(zones) + end
    samples = zip(zones, values, strict=True)
    if any(isinstance(value, float) for value in distinct):  # All the digits of a time would take long to work out.
        return "".join([f'{start}{zone}"}} {value:.3f}\n' for zone, value in samples if value is not None])
    return "".join([f'{start}{zone}"}} {value:d}.0\n' for zone, value in samples if value is not None])


class _Collector(NamedTuple):
    status: Status
    census: Census
    primaries: set[str]

    def collect(self) -> Iterator[Metric]:
        yield from _daemon(self.status)
        yield from _queries(self.status)
        yield _family("zones", "Zones in each state.", (({"state": s}, self.census.states[s]) for s in STATES))
        if dnstap := self.status.dnstap:
            yield _single("dnstap_written_total", "Queries written to dnstap.", dnstap.written)
            yield _single("dnstap_dropped_total", "Queries that dnstap had no room for.", dnstap.dropped)
        if self.status.xdp:
            yield from _xdp(self.status.xdp)
        yield from _primaries(self.status, self.primaries, self.census.failing)
        yield from _downstreams(self.status.downstreams)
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
    yield _single("log_dropped_total", "Lines of the main process that the log did not take.", status.log_dropped)
    yield _single("drained", "1 if the operator has drained the server.", status.is_drained)
    has_failed = bool(status.last_reload and status.last_reload.error)
    yield _single("last_reload_successful", "0 if the last reload failed, and changed nothing.", not has_failed)


def _xdp(xdp: XdpStatus) -> Iterator[Metric]:
    yield _single("xdp_received_total", "Datagrams that came through XDP.", xdp.received)
    in_use = [({"interface": one.name}, one.queues_in_use) for one in xdp.interfaces]
    yield _family("xdp_queues_in_use", "Queues whose queries come through XDP.", in_use)
    dropped = [({"interface": one.name}, one.dropped) for one in xdp.interfaces]
    yield _family("xdp_dropped_total", "Queries that the kernel dropped because a worker fell behind.", dropped)


def _queries(status: Status) -> Iterator[Metric]:
    counts = status.queries
    by_transport = [({"transport": "udp"}, counts.udp), ({"transport": "tcp"}, counts.tcp)]
    yield _family("queries_total", "Authoritative queries received.", by_transport)
    yield _family("responses_total", "Authoritative responses.", (({"rcode": r}, n) for r, n in counts.rcodes.items()))
    yield _single("truncated_total", "Responses that did not fit.", counts.truncated)
    yield _single("rate_limited_total", "Responses withheld or cut by the rate limit.", counts.rate_limited)
    yield _single("dropped_total", "Messages that got no response.", counts.dropped)
    yield _single("transfers_out_total", "Outgoing zone transfers.", counts.transfers_out)
    by_type = [({"type": name}, count) for name, count in counts.types.items()]
    yield _family("queries_by_type_total", "Authoritative queries, by the type that they ask for.", by_type)
    by_family = [({"family": "ipv4"}, max(0, counts.udp + counts.tcp - counts.ipv6)), ({"family": "ipv6"}, counts.ipv6)]
    yield _family("queries_by_family_total", "Authoritative queries, by the client's IP version.", by_family)
    yield _single("query_bytes_total", "Bytes of authoritative queries.", counts.bytes_in)
    yield _single("response_bytes_total", "Bytes of authoritative responses, transfers aside.", counts.bytes_out)
    yield _single("notifies_received_total", "NOTIFY messages that were accepted.", counts.notifies)


def _downstreams(servers: list[NotifiedServer]) -> Iterator[Metric]:
    items = [({"downstream": server.address}, server) for server in servers]
    yield _family("downstream_up", "1 if a server that we notify answers.", items, lambda d: d.error is None)
    yield _family("downstream_zones_behind", "Zones in which it lacks our serial.", items, lambda d: d.behind)
    yield _family("downstream_zones_overdue", "Zones behind for over SOA retry.", items, lambda d: d.overdue)
    yield _family("downstream_behind_seconds", "For how long it has been behind.", items, lambda d: d.behind_for)
    yield _family("notifies_sent_total", "NOTIFY that it acknowledged.", items, lambda d: d.notifies_acknowledged)
    yield _family("notify_failures_total", "NOTIFY that it refused or ignored.", items, lambda d: d.notifies_failed)


def _primaries(status: Status, addresses: set[str], failing: Counter[str]) -> Iterator[Metric]:
    """Over all zones, or there would be a series for every pair."""
    totals = {address: PrimaryTotals(address=address) for address in sorted(addresses)}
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
        lambda p: failing[p.address],
    )
    yield _family(
        "primary_cut_off_zones",
        "Zones that no primary can renew, while this one answers nothing.",
        items,
        lambda p: p.cut_off,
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
    by_rcode = [({"rcode": rcode}, count) for rcode, count in resolver.rcodes.items()]
    yield _family("resolver_responses_total", "The resolver's responses to queries.", by_rcode)
    yield HistogramMetricFamily(
        "secondaryd_resolver_response_seconds",
        "How long the resolver's responses took.",
        buckets=list(resolver.latency.items()) or [("+Inf", 0)],
        sum_value=resolver.latency_microseconds / 1e6,
    )
    for name, count in resolver.counters.items():
        words = re.findall("[a-z0-9]+", name.lower())
        yield _single(f"resolver_{'_'.join(words)}_total", f"The resolver's count of {' '.join(words)}.", count)
