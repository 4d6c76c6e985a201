"""One fetch: from the closest known zone, down through referrals, to an answer."""

from collections.abc import Collection

from secondaryd.net.exchange import ExchangeError
from secondaryd.resolver.budget import Budget, Exhausted, OutOfTime, Unreachable
from secondaryd.resolver.cache.entry import DELEGATION, NO_NAME, Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.routes import holder
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.addresses import Resolve, ServerAddresses
from secondaryd.resolver.upstream.candidates import Candidates
from secondaryd.resolver.upstream.client import UpstreamClient, UpstreamQuery
from secondaryd.resolver.upstream.fallback import EDNS_OPTIONS, PLAIN_EDNS
from secondaryd.resolver.upstream.reply import ParsedReply, ReplyParser, Unusable
from secondaryd.resolver.upstream.servers import ServerHistory
from secondaryd.wire.constants import CD, CNAME, DNAME, NS, RD, A
from secondaryd.wire.name import ROOT, ancestors, label_count, parent
from secondaryd.wire.text import name_to_text

MAX_PROBES, ONE_LABEL_PROBES = 10, 4  # RFC 9156 §2.3
PARENT_REST = 5.0  # A zone's errors send us back to its parent no more often than this (RFC 9520 §3.3).
MAX_PROBE_FAILURES = 3


class Iteration:
    """Only the parent's NS records lead to a zone, and they last no longer than those that led to the parent.

    So a zone that its parent has dropped cannot keep itself, or its children, alive.
    """

    def __init__(
        self,
        lookup: Lookup,
        client: UpstreamClient,
        history: ServerHistory,
        resolve: Resolve,
        name: bytes,
        rtype: int,
        budget: Budget,
        avoid: Collection[UpstreamServer],
    ) -> None:
        self._lookup, self._client, self._history, self._resolve = lookup, client, history, resolve
        self._name, self._rtype, self._budget = name, rtype, budget
        # A server's copy cannot validate if we asked for it without EDNS, so that one gets another chance.
        self._avoid = [server for server in avoid if not history.restore_edns(server)]
        self._cache, self._settings = lookup.cache, lookup.settings
        self._route = lookup.route(name, rtype)
        self._forwarded = self._route.forwards
        self._minimise = lookup.settings.minimise and not self._forwarded
        self._probes = 0

    async def run(self) -> list[Entry]:
        """The entry that answers, then those that continue its chain. Raises Failure."""
        is_priming = self._budget.renews == (self._name, self._rtype) == (ROOT, NS)
        delegation = None if is_priming else self._closest(holder(self._name, self._rtype))
        try:
            parsed = await self._visit(delegation)
        except Unreachable as failure:
            if delegation is None or delegation.name == ROOT or delegation.key in self._budget.seen or self._avoid:
                raise
            if failure.heard and self._cache.now() < delegation.stored + PARENT_REST:
                raise
            # The zone may have moved, or its glue may have left the cache.
            parsed = await self._visit(self._closest(parent(delegation.name)))
        while parsed.is_referral:
            parsed = await self._visit(parsed.entries[0])
        return parsed.entries

    def _closest(self, name: bytes) -> Entry | None:
        cuts = [] if self._forwarded else self._route.path(name)
        if cuts and not self._route.primed:
            cuts.pop()  # A stub's own servers are never replaced.
        for cut in cuts:
            if delegation := self._lookup.get(cut, DELEGATION, self._budget):
                return delegation
        return None

    async def _visit(self, delegation: Entry | None) -> ParsedReply:
        """Get an answer or a referral from a zone, showing it no more of the name than it needs (RFC 9156)."""
        zone = probe = delegation.name if delegation else self._route.zone
        servers, minimise, probe_failed = self._candidates(zone, delegation), self._minimise, False
        while minimise and (probe := self._next_probe(probe)) != self._name and self._history.minimises(zone):
            known = self._lookup.get(probe, A, self._budget)
            if known and known.zone == zone:
                continue
            try:
                parsed = await self._ask(servers, delegation, probe, A)
            except Unreachable:
                probe_failed = True
                break
            finally:
                servers.next_question()
            if parsed.entries[0].slot in (NO_NAME, DNAME) or parsed.is_empty:
                break  # Some servers deny empty non-terminals, so only the whole name settles it.
            self._keep(parsed)
            if parsed.is_referral:
                return parsed
        parsed = await self._ask(servers, delegation, self._name, self._rtype)
        if probe_failed:
            self._history.needs_whole_names(zone)
        self._keep(parsed)
        return parsed

    def _candidates(self, zone: bytes, delegation: Entry | None) -> Candidates:
        """Some firewalls drop options that they do not know, so we ask for the zone's version only when it matters."""
        edns = EDNS_OPTIONS if not self._forwarded and self._cache.awaits_change(zone, self._name) else PLAIN_EDNS
        if delegation is None or delegation.rrset is None:
            return Candidates(self._history, zone, edns, self._route.servers, None, self._avoid)
        addresses = ServerAddresses(self._lookup, self._resolve, self._route, self._budget)
        known = addresses.cached(zone, delegation.rrset.rdatas)
        servers = Candidates(self._history, zone, edns, known, addresses, self._avoid)
        if zone == ROOT:
            servers.keep_in_reserve(self._route.servers)  # Priming may have given servers that we cannot reach.
        return servers

    def _next_probe(self, last: bytes) -> bytes:
        hidden = label_count(self._name) - label_count(last)
        self._probes += 1
        step = 1 if self._probes <= ONE_LABEL_PROBES else max(hidden // max(MAX_PROBES - self._probes + 1, 1), 1)
        return ancestors(self._name)[max(hidden - step, 0)]

    async def _ask(self, servers: Candidates, delegation: Entry | None, name: bytes, rtype: int) -> ParsedReply:
        """Try the zone's servers until one gives a good reply, or else settle for a doubtful or lagging one.

        A minimised name is given up early, because the whole name may be all that the servers want.
        """
        query, is_probe = self._query(servers.zone, name, rtype), name != self._name
        fallback: ParsedReply | None = None
        failures, empty_replies = 0, 0
        try:
            while not is_probe or failures < MAX_PROBE_FAILURES:
                while servers.needs_lookup():
                    await servers.look_up()
                server = servers.take(not is_probe and (fallback is None or empty_replies == 1))
                if server is None:
                    break
                parsed = await self._try(servers, server, query, fallback is None)
                if parsed is None:
                    failures += 1
                    continue
                if delegation and delegation.name != ROOT and parsed.is_referral:
                    parsed.entries[0].expires = min(parsed.entries[0].expires, delegation.expires)
                if not parsed.doubtful and not self._is_behind(parsed):
                    return parsed
                empty_replies += parsed.is_empty
                fallback = parsed if fallback is None or parsed.is_better_than(fallback) else fallback
        except (Exhausted, OutOfTime):
            if fallback is None:
                raise
        if fallback is None:
            raise Unreachable(f"no server of {name_to_text(servers.zone)} answers; {servers.last_fault}", servers.heard)
        return fallback

    async def _try(
        self, servers: Candidates, server: UpstreamServer, query: UpstreamQuery, needed: bool
    ) -> ParsedReply | None:
        timeout = servers.timeout(server, needed, self._forwarded)
        try:
            message, style = await self._client.ask(server, query, servers.style(server), timeout, self._budget)
        except ExchangeError as error:
            servers.gave_no_reply(server, error)
            return None
        parser = ReplyParser(
            message, servers.zone, self._is_routed_here, self._settings, self._cache.now(), self._forwarded
        )
        try:
            parsed = parser.read(query.name, query.rtype)
        except Unusable as error:
            servers.was_lame(server, style, message, str(error))
            return None
        if parsed.doubtful:
            servers.was_lame(server, style, message, "is not authoritative")
        else:
            servers.answered(server, style)
        if parsed.entries[0].slot in (CNAME, DNAME):
            # The rest of the chain is dropped from the first name that may lie in a child zone.
            for index in range(1, len(parsed.entries)):
                if self._may_be_delegated(servers.zone, parsed.entries[index]):
                    del parsed.entries[index:]
                    break
        for entry in parsed.entries:
            entry.server = server
        return parsed

    def _query(self, zone: bytes, name: bytes, rtype: int) -> UpstreamQuery:
        if not self._forwarded:
            return UpstreamQuery(name, rtype, 0, self._settings.payload, zone)
        # What we validate ourselves, a forwarder should pass on even if it is bogus (RFC 6840 §5.9).
        flags = RD | CD if self._lookup.anchors.reach(name) else RD
        # A forwarder hides the zone, so we guess which one to queue under, lest a dead one block all.
        return UpstreamQuery(name, rtype, flags, self._settings.payload, self._route.path(name)[-3:][0])

    def _is_routed_here(self, name: bytes, rtype: int) -> bool:
        return self._route.is_same(self._lookup.routes.find(name, rtype))

    def _may_be_delegated(self, zone: bytes, entry: Entry) -> bool:
        """Further than one label down there may be a cut that we have not met, unless the data is signed."""
        name = holder(entry.name, entry.rtype)
        is_signed = entry.rrset is not None and len(entry.rrset.signatures) > 0
        if not self._forwarded and not is_signed and label_count(name) > label_count(zone) + 1:
            return True
        cut = self._closest(name)
        return cut is not None and len(cut.name) > len(zone)

    def _is_behind(self, parsed: ParsedReply) -> bool:
        cache = self._cache
        if parsed.version is None:
            return False
        if Verdict.BEHIND not in [cache.judge(entry, cache.epoch, parsed.version) for entry in parsed.entries]:
            return False
        self._lookup.counters["lagging_replies"] += 1
        return True

    def _keep(self, parsed: ParsedReply) -> None:
        lookup, budget = self._lookup, self._budget
        parsed.entries = [
            lookup.cache.offer(lookup.settled(entry), budget.began, parsed.version, entry.key == budget.renews)
            for entry in parsed.entries
        ]
        for entry in parsed.entries:
            budget.seen[entry.key] = entry
