"""Flushing the daemon's own resolver: on request, and when a zone changes that it reaches through our listeners."""

import time
from collections.abc import Callable, Container
from typing import TYPE_CHECKING

import trio

from secondaryd.config.schema import Config
from secondaryd.errors import SecondarydError
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.net.hosts import reaches_listener
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Expire, Scope
from secondaryd.wire.name import ancestors, is_within
from secondaryd.wire.record import Soa
from secondaryd.zones.events import Published, Removed, Revived, SettingsApplied, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

if TYPE_CHECKING:
    from secondaryd.fanout.originator import Originator
    from secondaryd.resolver.process import ResolverProcess

OWN_RESOLVER = "own resolver"
MAX_FLUSHES = 1000  # For one change. Past it, the whole zone goes.


class OwnResolverFlusher(ZoneObserver):
    """`resolver` gives the process, if there is one. A zone that expires keeps its cached records until they end."""

    def __init__(self, resolver: "Callable[[], ResolverProcess | None]", served: Container[bytes]) -> None:
        self._resolver = resolver
        self._served = served
        self._stubs: list[bytes] = []
        self._has_local_zones = False

    def reconfigure(self, config: Config) -> None:
        resolver = config.resolver
        routes = {**resolver.stub, **resolver.forward} if resolver else {}
        self._has_local_zones = resolver is not None and resolver.local_zones
        ours = (*config.server.listen, *config.server.listen_tls)
        self._stubs = [
            zone for zone, remotes in routes.items() if any(reaches_listener(one.address, ours) for one in remotes)
        ]

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        resolver = self._resolver()
        if resolver is None or not (isinstance(event, Published | Revived | Removed) or _has_returned(zone, event)):
            return
        if isinstance(event, Published) and self._is_first_answer(event):
            return
        if any(self._leads_into(stub, event.origin) for stub in self._stubs):
            resolver.expire_soon(_expiries(event))

    def _leads_into(self, stub: bytes, origin: bytes) -> bool:
        """A local zone is read from the store, except for the names that a stub further down takes out of it."""
        if is_within(origin, stub):
            return not self._has_local_zones
        return is_within(stub, origin)

    def _is_first_answer(self, event: Published) -> bool:
        """Whether we have said nothing about the zone's names so far, so that there is nothing to flush."""
        return event.change.old_soa is None and not any(name in self._served for name in ancestors(event.origin)[1:])


def _has_returned(zone: ZoneState, event: ZoneEvent) -> bool:
    """Whether a zone that was removed is served again from its old data, with no new version to tell of it."""
    return isinstance(event, SettingsApplied) and event.before is None and zone.header is not None


def _expiries(event: ZoneEvent) -> list[Expire]:
    from secondaryd.fanout.plan.flush import least
    from secondaryd.fanout.plan.needs import needs

    if not isinstance(event, Published):
        return [Expire(event.origin, SOA, Scope.SUBTREE)]
    serial = Soa.from_rdata(event.change.new_soa.rdata).serial
    if event.was_expired or event.change.old_soa is None:
        return [Expire(event.origin, SOA, Scope.SUBTREE, event.origin, serial)]
    flushes = least(needs(event.change, None, MAX_FLUSHES, time.time()))
    return [Expire(flush.name, flush.rtype, flush.scope, event.origin, serial) for flush in flushes]


async def flush_by_hand(
    request: FlushRequest, originator: "Originator | None", resolver: "ResolverProcess | None"
) -> list[Outcome]:
    """The zone's caches, and then our own resolver, which may forward to them. Raises SecondarydError."""
    if resolver is None or request.caches:
        if originator is None:
            raise SecondarydError("no caches are configured")
        return await originator.expire_now(request)
    from secondaryd.fanout.manual import flush_for

    flush = flush_for(request)
    outcomes = await originator.expire_now(request) if originator and originator.has_caches_for(flush) else []
    if request.dry_run:
        return [*outcomes, Outcome(OWN_RESOLVER, "planned", "", (flush.to_text(),))]
    started = trio.current_time()
    is_done = await resolver.expire([Expire(flush.name, flush.rtype, flush.scope)])
    detail = "" if is_done else "it does not respond"
    took = trio.current_time() - started
    return [*outcomes, Outcome(OWN_RESOLVER, "confirmed" if is_done else "failed", detail, (flush.to_text(),), took)]
