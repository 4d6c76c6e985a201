"""A zone's transfer graph, pieced together from what several daemons say of their neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from secondaryd.net.address import bracketed
from secondaryd.report import advice, health, wording
from secondaryd.report.health import Health
from secondaryd.report.readable import span
from secondaryd.status import CacheStatus, PrimaryStatus, ResolverStatus, ZoneStatus

EdgeKind = Literal["transfer", "flush", "share"]


class DaemonReport(NamedTuple):
    """`addresses` are those by which other servers know it. If not `running`, `zone` comes from its configuration."""

    name: str
    addresses: list[str]
    zone: ZoneStatus | None
    resolver: ResolverStatus | None = None
    running: bool = True


@dataclass
class Node:
    """`health` is None where it is not known. `address` is set where asking the server would tell more."""

    title: str
    lines: list[str]
    health: Health | None = None
    is_cache: bool = False
    address: str | None = None


class Edge(NamedTuple):
    """Data flows from `source` to `target`, which are keys of nodes."""

    source: str
    target: str
    kind: EdgeKind
    error: str | None = None


@dataclass
class Graph:
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)

    def outgoing(self, key: str) -> list[Edge]:
        return [edge for edge in self.edges if edge.source == key]

    def roots(self) -> list[str]:
        """The nodes that nothing feeds; and, of each loop that those do not reach, one member."""
        fed = {edge.target for edge in self.edges}
        roots: list[str] = []
        reached: dict[str, int] = {}
        for key in sorted(self.nodes, key=lambda key: (self.nodes[key].is_cache, key in fed)):
            if key not in reached:
                roots.append(key)
                reached = self.depths(roots)
        return roots

    def depths(self, roots: list[str]) -> dict[str, int]:
        """The fewest hops from a root to each node that can be reached, nearest first."""
        depths, queue = dict.fromkeys(roots, 0), list(roots)
        for key in queue:
            for edge in self.outgoing(key):
                if edge.target not in depths:
                    depths[edge.target] = depths[key] + 1
                    queue.append(edge.target)
        return depths


def graph_of(daemons: Iterable[DaemonReport]) -> Graph:
    return _Builder(list(daemons)).graph


def _host(address: str) -> str:
    if address.startswith("["):
        return address[1:].partition("]")[0]
    return address.partition(":")[0] if address.count(":") == 1 else address


def _own_node(daemon: DaemonReport, zone: ZoneStatus) -> Node:
    if not daemon.running:
        return Node(daemon.name, [zone.role, "no daemon reached"], address=next(iter(daemon.addresses), None))
    serial = "no serial yet" if zone.serial is None else f"serial {zone.serial}"
    timer: str = "primary" if zone.role == "primary" else zone.state
    if health.is_served(zone) and zone.expires_in is not None:
        timer += f", {span(zone.expires_in)} left"
    elif zone.role == "primary" and zone.state != "current":
        timer += f", {zone.state}"
    return Node(daemon.name, [serial, timer], health.of_zone(zone))


class _Builder:
    def __init__(self, daemons: list[DaemonReport]) -> None:
        self.graph = Graph()
        serving = {f"daemon {n}": (daemon, daemon.zone) for n, daemon in enumerate(daemons) if daemon.zone}
        self._keys = {address: key for key, (daemon, _) in serving.items() for address in daemon.addresses}
        self._resolvers = {address: d for d in daemons if d.resolver for address in d.resolver.listen}
        self._joined: set[tuple[str, str]] = set()
        self.graph.nodes = {key: _own_node(daemon, zone) for key, (daemon, zone) in serving.items()}
        # The receiving end of a link knows best whether it works, so it speaks first.
        for key, (daemon, zone) in serving.items():
            for primary in zone.primaries:
                self._add_primary(key, primary, daemon.running)
        for key, (daemon, zone) in serving.items():
            self._add_downstreams(key, zone, daemon.running)
            for cache in zone.caches:
                self._add_cache(key, cache, daemon.running)
        self._add_sharing()

    def _join(self, source: str, target: str, kind: EdgeKind, error: str | None = None) -> None:
        if source != target and (source, target) not in self._joined:
            self._joined.add((source, target))
            self.graph.edges.append(Edge(source, target, kind, error))

    def _add_primary(self, key: str, primary: PrimaryStatus, running: bool) -> None:
        port = primary.address.rpartition(":")[2]
        addresses = [primary.address, *(f"{bracketed(host)}:{port}" for host in primary.hosts)]
        source = next((self._keys[address] for address in addresses if address in self._keys), primary.address)
        is_named = primary.name not in (primary.address, _host(primary.address))
        lines = [primary.address] * is_named + [wording.primary_line(primary)] * running
        error = primary.error or primary.silence
        state = Health.CRITICAL if error else None if primary.success_ago is None else Health.OK
        self.graph.nodes.setdefault(source, Node(primary.name, lines, state, address=primary.address))
        self._join(source, key, "transfer", error)

    def _add_downstreams(self, key: str, zone: ZoneStatus, running: bool) -> None:
        for downstream in sorted(
            zone.downstreams, key=lambda downstream: downstream.address == _host(downstream.address)
        ):
            address = downstream.address
            has_port = address != _host(address)
            if not has_port and self._feeds_host(key, address):
                continue  # A transfer's source tells only its host, and that host is already drawn.
            target = self._keys.get(address, address)
            heard = downstream.notified_serial is not None or downstream.transferred_serial is not None
            is_troubled = downstream.error or advice.is_still_bad(zone, downstream)
            state = Health.WARNING if is_troubled else Health.OK if heard else None
            lines = wording.downstream_line(downstream).split(", ") if running else []
            self.graph.nodes.setdefault(target, Node(address, lines, state, address=address if has_port else None))
            self._join(key, target, "transfer", downstream.error)

    def _feeds_host(self, key: str, host: str) -> bool:
        targets = {edge.target for edge in self.graph.outgoing(key) if edge.kind == "transfer"}
        addresses = targets | {address for address, owner in self._keys.items() if owner in targets}
        return host in map(_host, addresses)

    def _cache_key(self, address: str) -> str:
        daemon = self._resolvers.get(address)
        return f"cache {daemon.resolver.listen[0] if daemon and daemon.resolver else address}"

    def _add_cache(self, key: str, cache: CacheStatus, running: bool) -> None:
        lines = [f"{cache.protocol} {cache.address}"] + [wording.cache_line(cache)] * running
        state = health.of_cache(cache) if running else None
        target = self._cache_key(cache.address)
        self.graph.nodes.setdefault(target, Node(cache.name, lines, state, is_cache=True))
        self._join(key, target, "flush", cache.error if state else None)

    def _add_sharing(self) -> None:
        """An accepted EXPIRE message is relayed once, so the peers of a flushed resolver belong to the picture."""
        flushed = set(self.graph.nodes)
        for address, daemon in self._resolvers.items():
            source = self._cache_key(address)
            for peer in daemon.resolver.peers if daemon.resolver and source in flushed else ():
                known = self._resolvers.get(peer)
                node = Node(known.name if known else peer, [f"peer {peer}" if known else "peer"], is_cache=True)
                self.graph.nodes.setdefault(self._cache_key(peer), node)
                self._join(source, self._cache_key(peer), "share")
