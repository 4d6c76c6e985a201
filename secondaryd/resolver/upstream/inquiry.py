"""One name and type, put to the servers of one zone until one gives a good reply. No I/O."""

from collections.abc import Collection

from secondaryd.resolver.budget import Budget, Exhausted, OutOfTime, Unreachable
from secondaryd.resolver.cache.entry import DELEGATION, Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.machine import Search, Task
from secondaryd.resolver.reply import ParsedReply, ReplyParser, Unusable
from secondaryd.resolver.routes import ZoneRoute, holder
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.addresses import Resolve, ServerAddresses
from secondaryd.resolver.upstream.candidates import Candidates
from secondaryd.resolver.upstream.client import Ask, UpstreamClient, UpstreamQuery
from secondaryd.resolver.upstream.fallback import EDNS_OPTIONS, PLAIN_EDNS
from secondaryd.wire.constants import CD, CNAME, DNAME, RD
from secondaryd.wire.name import ROOT, label_count
from secondaryd.wire.text import name_to_text

ALL_TRIES = 0


class Course:
    """What stays the same throughout one fetch: its route, its question's budget, and the servers to `avoid`."""

    def __init__(
        self,
        lookup: Lookup,
        client: UpstreamClient,
        resolve: Resolve,
        route: ZoneRoute,
        budget: Budget,
        avoid: Collection[UpstreamServer],
    ) -> None:
        self.lookup = lookup
        self.client = client
        self.route = route
        self.budget = budget
        # A server's copy cannot validate if we asked for it without EDNS, so that one gets another chance.
        self.avoid = [server for server in avoid if not client.history.restore_edns(server)] if avoid else []
        self._resolve = resolve
        for glue in route.referral[1:] if route.referral else ():
            budget.seen.setdefault(glue.key, glue)

    def closest(self, name: bytes) -> Entry | None:
        """The lowest known delegation at or above a name. None stands for the route's own servers."""
        route = self.route
        cuts = [] if route.forwards else route.path(name)
        if cuts and not route.primed:
            cuts.pop()  # A stub's own servers are never replaced.
        for cut in cuts:
            delegation = self.lookup.get(cut, DELEGATION, self.budget)
            if delegation is not None:
                return delegation
        return route.referral[0] if route.referral else None

    def candidates(self, delegation: Entry | None, name: bytes, may_use_hints: bool) -> Candidates:
        """Some firewalls drop options that they do not know, so we ask for the zone's version only when it matters."""
        route = self.route
        zone = route.zone if delegation is None else delegation.name
        edns = EDNS_OPTIONS if not route.forwards and self.lookup.cache.awaits_change(zone, name) else PLAIN_EDNS
        if delegation is None or delegation.rrset is None:
            servers = Candidates(self.client.history, zone, edns, route.servers, None, self.avoid)
            servers.keep_in_reserve(route.hints if may_use_hints else ())
            return servers
        addresses = self.addresses()
        known = addresses.cached(zone, delegation.rrset.rdatas)
        servers = Candidates(self.client.history, zone, edns, known, addresses, self.avoid)
        if zone == ROOT:
            servers.keep_in_reserve(route.servers)  # Priming may have given servers that we cannot reach.
        return servers

    def addresses(self) -> ServerAddresses:
        return ServerAddresses(self.lookup, self._resolve, self.route, self.budget)

    def query(self, zone: bytes, name: bytes, rtype: int) -> UpstreamQuery:
        payload = self.lookup.settings.payload
        if not self.route.forwards:
            return UpstreamQuery(name, rtype, 0, payload, zone)
        # What we validate ourselves, a forwarder should pass on even if it is bogus (RFC 6840 §5.9).
        flags = RD | CD if self.lookup.anchors.reach(name) else RD
        # A forwarder hides the zone, so we guess which one to queue under, lest a dead one block all.
        return UpstreamQuery(name, rtype, flags, payload, self.route.path(name)[-3:][0])

    def is_routed_here(self, name: bytes, rtype: int) -> bool:
        route = self.lookup.routes.find(name, rtype)
        if self.route.referral is not None:
            return route is None or len(route.zone) < len(self.route.zone)
        return self.route.is_same(route)


class Inquiry(Task):
    """It ends with a `reply`, which is a doubtful or lagging one if no server does better.

    With `max_failures`, it gives up after so many, and asks no server twice. It is waiting for `_ask`, for `_search`,
    or has yet to begin.
    """

    def __init__(self, course: Course, servers: Candidates, name: bytes, rtype: int, max_failures: int) -> None:
        Task.__init__(self)
        self.reply: ParsedReply | None = None
        self._course = course
        self._servers = servers
        self._query = course.query(servers.zone, name, rtype)
        self._max_failures = max_failures
        self._failures = 0
        self._empty_replies = 0
        self._ask: Ask | None = None
        self._search: Search | None = None
        servers.group = self._query.group

    def advance(self) -> Task | None:
        servers = self._servers
        try:
            if self._ask is not None and self._is_settled_by(self._ask):
                return None
            if self._search is not None:
                servers.looked_up(self._search)
        except (Exhausted, OutOfTime):
            if self.reply is None:
                raise
            return None
        needed = self._next()
        if needed is None and self.reply is None:
            raise Unreachable(f"no server of {name_to_text(servers.zone)} answers; {servers.last_fault}", servers.heard)
        return needed

    def _next(self) -> Task | None:
        servers = self._servers
        course = self._course
        self._ask = None
        self._search = None
        if self._max_failures and self._failures >= self._max_failures:
            return None
        while servers.needs_lookup():
            self._search = servers.look_up()
            if self._search is not None:
                return self._search
        server = servers.take(not self._max_failures and (self.reply is None or self._empty_replies == 1))
        if server is None:
            return None
        timeout = servers.timeout(server, self.reply is None, course.route.forwards)
        self._ask = Ask(course.client, server, self._query, servers.style(server), timeout, course.budget)
        return self._ask

    def _is_settled_by(self, ask: Ask) -> bool:
        parsed = self._read(ask)
        if parsed is None:
            self._failures += 1
            return False
        if not parsed.doubtful and not self._is_behind(parsed):
            self.reply = parsed
            return True
        if parsed.is_empty:
            self._empty_replies += 1
        if self.reply is None or parsed.is_better_than(self.reply):
            self.reply = parsed
        return False

    def _read(self, ask: Ask) -> ParsedReply | None:
        """None if the server gave no usable reply."""
        servers = self._servers
        course = self._course
        if ask.failure is not None:
            raise ask.failure
        if ask.reply is None:
            assert ask.error is not None
            servers.gave_no_reply(ask.server, ask.error)
            return None
        lookup = course.lookup
        parser = ReplyParser(
            ask.reply, servers.zone, course.is_routed_here, lookup.settings, lookup.cache.now(), course.route.forwards
        )
        try:
            parsed = parser.read(self._query.name, self._query.rtype)
        except Unusable as error:
            servers.was_lame(ask.server, ask.style, ask.reply, str(error))
            return None
        if parsed.doubtful:
            servers.was_lame(ask.server, ask.style, ask.reply, "is not authoritative")
        else:
            servers.answered(ask.server, ask.style)
        first = parsed.entries[0]
        if first.slot in (CNAME, DNAME):
            self._cut_at_delegation(parsed.entries)
        for entry in parsed.entries:
            entry.server = ask.server
        return parsed

    def _cut_at_delegation(self, entries: list[Entry]) -> None:
        """The rest of a chain is dropped from the first name that may lie in a child zone."""
        for index in range(1, len(entries)):
            if self._may_be_delegated(self._servers.zone, entries[index]):
                del entries[index:]
                return

    def _may_be_delegated(self, zone: bytes, entry: Entry) -> bool:
        """Further than one label down there may be a cut that we have not met, unless the data is signed."""
        name = holder(entry.name, entry.rtype)
        is_signed = entry.rrset is not None and len(entry.rrset.signatures) > 0
        if not self._course.route.forwards and not is_signed and label_count(name) > label_count(zone) + 1:
            return True
        cut = self._course.closest(name)
        return cut is not None and len(cut.name) > len(zone)

    def _is_behind(self, parsed: ParsedReply) -> bool:
        cache = self._course.lookup.cache
        if parsed.version is None:
            return False
        if Verdict.BEHIND not in [cache.judge(entry, cache.epoch, parsed.version) for entry in parsed.entries]:
            return False
        self._course.lookup.counters["lagging_replies"] += 1
        return True
