"""A cache that speaks EXPIRE and holds the zone's addresses, with the rule that it must be told of each change."""

import math

from secondaryd.wire import expire
from secondaryd.wire.message import Message
from tests.simulation.rules import Violation

ADDRESS = "192.0.2.70"
SOON = 12.0  # Seconds of a running server: the longest back-off, and the pause between batches of whole zones


class Cache:
    """It fetches the served addresses whenever it has none, and keeps them until it is told to drop them."""

    def __init__(self, origin, note):
        self._origin, self._note = origin, note
        self._held = self._served = None
        self._stale_since = math.inf

    def replies(self, packet, client):
        request = Message.from_wire(packet)
        scope, question = expire.scope_of(request), request.question
        if question.name == self._origin and (scope != expire.Scope.RRSET or question.rtype == 1):
            self._note("    the cache drops", self._held and sorted(self._held))
            self._held, self._stale_since = self._served, math.inf
        reply = request.reply()
        reply.edns = request.edns
        yield reply.to_wire()

    def see(self, version, now):
        """`version` is what the server has."""
        self._served = version and version.content
        if self._held is None:
            self._held = self._served
        self._stale_since = min(self._stale_since, now) if self._held != self._served else math.inf
        if now > self._stale_since + SOON:
            raise Violation("Freshness", f"since {self._stale_since:.3f} the cache has had {sorted(self._held)}")

    def server_started(self, now):
        if self._stale_since < math.inf:
            self._stale_since = now
