"""Whom to ask about a zone. Only addresses that the configuration gives are asked."""

from contextlib import suppress
from typing import Literal, NamedTuple

from secondaryd.cli.remotes import ZoneRemotes
from secondaryd.config.caches import CacheSettings
from secondaryd.config.remotes import Remote, source_for
from secondaryd.config.schema import Config
from secondaryd.control.client import ControlClient, Refused
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.net.hosts import reaches_listener
from secondaryd.peers.link import TIMEOUT
from secondaryd.peers.route import Route
from secondaryd.status import Status, ZoneStatus
from secondaryd.wire.constants import DS
from secondaryd.wire.message import Question
from secondaryd.wire.name import ancestors
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import Key

Role = Literal["primary", "this server", "downstream", "cache"]


class Target(NamedTuple):
    """A server or cache to ask. Without a route it cannot be asked."""

    role: Role
    name: str
    route: Route | None
    key: Key | None = None
    timeout: float = TIMEOUT
    is_followed: bool = False


def zone_holding(question: Question, daemon: ControlClient) -> bytes | None:
    for name in ancestors(question.name)[question.rtype == DS :]:
        with suppress(Refused):
            daemon.status(name)
            return name
    return None


def targets_for(status: Status, config: Config) -> list[Target]:
    """For the one zone in `status`, in the order in which a change reaches them."""
    zone = status.zones[0]
    remotes = ZoneRemotes(config, name_from_text(zone.name), zone)
    downstreams = remotes.downstreams
    hosts = {one.address.host for one in downstreams.values() if one}
    return [
        *(_server("primary", remote) for remote in remotes.primaries),
        _ourselves(status),
        *(
            _server("downstream", one) if one else Target("downstream", address, None)
            for address, one in downstreams.items()
            if address not in hosts
        ),
        *(_cache(cache.name, config.caches.get(cache.name)) for cache in zone.caches),
        *_sharing_peers(zone, config),
    ]


def _sharing_peers(zone: ZoneStatus, config: Config) -> list[Target]:
    """Those of our own resolver, if that is one of the zone's caches. The others' peers are not known here."""
    resolver = config.resolver
    addresses = [config.caches[cache.name].address for cache in zone.caches if cache.name in config.caches]
    if not (resolver and resolver.sharing):
        return []
    if not any(isinstance(one, Endpoint) and reaches_listener(one, resolver.listen) for one in addresses):
        return []
    return [
        Target("cache", f"peer {peer}", Route(peer, source=source_for(peer, config.server.source)))
        for peer in resolver.sharing.peers
        if peer not in addresses and not reaches_listener(peer, resolver.listen)
    ]


def _server(role: Role, remote: Remote) -> Target:
    return Target(role, remote.name, Route.for_queries(remote), remote.key, is_followed=remote.follow_rollback)


def _ourselves(status: Status) -> Target:
    if not status.listen:
        return Target("this server", "-", None)
    address = parse_endpoint(status.listen[0])
    if address.is_wildcard:
        address = Endpoint("::1" if ":" in address.host else "127.0.0.1", address.port)
    return Target("this server", str(address), Route(address))


def _cache(name: str, cache: CacheSettings | None) -> Target:
    if cache is None:
        return Target("cache", name, None)
    route = None
    if address := cache.query_address:
        route = Route(address, source=source_for(address, [cache.source] if cache.source else []))
    elif cache.protocol in ("expire", "pdns-recursor"):
        route = Route.for_flushes(cache)
    return Target("cache", name, route, timeout=cache.timeout)
