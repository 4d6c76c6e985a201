"""One fetch: from the closest known zone, down through referrals, to an answer."""

from collections.abc import Collection

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.budget import Budget, Unreachable
from secondaryd.resolver.cache.entry import DELEGATION, NO_NAME, Entry
from secondaryd.resolver.cache.markers import Verdict
from secondaryd.resolver.lookup import Lookup
from secondaryd.resolver.routes import RouteKind, holder
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.candidates import Candidates, Resolve
from secondaryd.resolver.upstream.client import UpstreamClient
from secondaryd.resolver.upstream.reply import ParsedReply, ReplyParser, Unusable
from secondaryd.wire.constants import CD, DNAME, OPTION_ZONEVERSION, RD, A
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.name import ancestors, label_count, parent
from secondaryd.wire.text import name_to_text

MAX_PROBES, ONE_LABEL_PROBES = 10, 4  # RFC 9156 §2.3
PARENT_REST = 5.0  # A zone's errors send us back to its parent no more often than this (RFC 9520 §3.3).
_ASK_VERSION = ((OPTION_ZONEVERSION, b""),)


class Iteration:
    """Only the parent's NS records lead to a zone, and they last no longer than those that led to the parent.

    So a zone that its parent has dropped cannot keep itself, or its children, alive.
    """

    def __init__(
        self,
        lookup: Lookup,
        client: UpstreamClient,
        resolve: Resolve,
        name: bytes,
        rtype: int,
        budget: Budget,
        avoid: Collection[UpstreamServer],
    ) -> None:
        self._lookup, self._client, self._resolve = lookup, client, resolve
        self._name, self._rtype, self._budget, self._avoid = name, rtype, budget, avoid
        self._cache, self._settings = lookup.cache, lookup.settings
        self._route = lookup.route(name, rtype)
        self._forwarded = self._route.kind is RouteKind.FORWARD
        self._minimise = lookup.settings.minimise and not self._forwarded
        self._probes = 0

    async def run(self) -> list[Entry]:
        """The entry that answers, then those that continue its chain. Raises Failure."""
        delegation = self._closest(holder(self._name, self._rtype))
        try:
            parsed = await self._visit(delegation)
        except Unreachable as failure:
            if delegation is None or delegation.key in self._budget.seen or self._avoid:
                raise
            if failure.heard and self._cache.now() < delegation.stored + PARENT_REST:
                raise
            # The zone may have moved, or its glue may have left the cache.
            delegation = self._closest(parent(delegation.name))
            parsed = await self._visit(delegation)
        while parsed.is_referral:
            parsed = await self._visit(parsed.entries[0])
        return parsed.entries

    def _closest(self, name: bytes) -> Entry | None:
        cuts = [] if self._forwarded else self._route.path(name)[:-1]
        return next(filter(None, (self._lookup.get(cut, DELEGATION, self._budget) for cut in cuts)), None)

    async def _visit(self, delegation: Entry | None) -> ParsedReply:
        """Get an answer or a referral from a zone, showing it no more of the name than it needs (RFC 9156)."""
        zone = probe = delegation.name if delegation else self._route.zone
        while self._minimise and (probe := self._next_probe(probe)) != self._name:
            known = self._lookup.get(probe, A, self._budget)
            if known and known.zone == zone:
                continue
            try:
                parsed = await self._ask(zone, delegation, probe, A)
            except Unreachable as failure:
                if not failure.heard:
                    raise
                break
            if parsed.entries[0].slot in (NO_NAME, DNAME):
                break  # Some servers deny empty non-terminals, so only the whole name settles it.
            self._keep(parsed)
            if parsed.is_referral:
                return parsed
        parsed = await self._ask(zone, delegation, self._name, self._rtype)
        self._keep(parsed)
        return parsed

    def _next_probe(self, last: bytes) -> bytes:
        hidden = label_count(self._name) - label_count(last)
        self._probes += 1
        step = 1 if self._probes <= ONE_LABEL_PROBES else max(hidden // max(MAX_PROBES - self._probes + 1, 1), 1)
        return ancestors(self._name)[max(hidden - step, 0)]

    async def _ask(self, zone: bytes, delegation: Entry | None, name: bytes, rtype: int) -> ParsedReply:
        """Try the zone's servers until one gives a good reply, or else settle for a doubtful or lagging one."""
        servers = Candidates(
            self._lookup, self._client, self._resolve, self._route, delegation, self._budget, self._avoid
        )
        fallback: ParsedReply | None = None
        cause, heard = "none has a usable address", False
        while server := await servers.next(retry_silent=fallback is None):
            try:
                last, tcp = servers.is_last and fallback is None, servers.needs_tcp(server)
                message = await self._client.ask(
                    server, self._query(name, rtype), self._queue(zone), self._budget, last=last, tcp=tcp
                )
                parsed = self._read(message, server, zone, name, rtype)
            except (ExchangeError, Unusable) as error:
                cause, heard = f"{server}: {error}", heard or isinstance(error, Unusable)
                if isinstance(error, Silence):
                    servers.was_silent(server)
                continue
            if delegation and parsed.is_referral:
                parsed.entries[0].expires = min(parsed.entries[0].expires, delegation.expires)
            if not parsed.doubtful and not self._is_behind(parsed):
                return parsed
            fallback = parsed if fallback is None or parsed.is_later_than(fallback) else fallback
        if fallback is None:
            raise Unreachable(f"no server of {name_to_text(zone)} answers; {cause}", heard)
        return fallback

    def _queue(self, zone: bytes) -> bytes:
        """What a query waits its turn under. A forwarder hides the zone, so we guess it, lest a dead one block all."""
        return self._route.path(self._name)[-3:][0] if self._forwarded else zone

    def _query(self, name: bytes, rtype: int) -> Message:
        """What we validate ourselves, a forwarder should pass on even if it is bogus (RFC 6840 §5.9)."""
        flags = RD | (CD if self._lookup.anchors.reach(name) else 0) if self._forwarded else 0
        edns = Edns(self._settings.payload, True, () if self._forwarded else _ASK_VERSION)
        return Message(0, flags, Question(name, rtype), edns=edns)

    def _read(self, message: Message, server: UpstreamServer, zone: bytes, name: bytes, rtype: int) -> ParsedReply:
        lookup = self._lookup
        parser = ReplyParser(
            message, zone, self._is_routed_here, lookup.settings, lookup.cache.now(), forwarded=self._forwarded
        )
        try:
            parsed = parser.read(name, rtype)
        except Unusable:
            self._client.demote(server)
            raise
        for entry in parsed.entries:
            entry.server = server
        return parsed

    def _is_routed_here(self, name: bytes, rtype: int) -> bool:
        return self._lookup.routes.find(name, rtype) == self._route

    def _is_behind(self, parsed: ParsedReply) -> bool:
        cache = self._cache
        verdicts = (cache.judge(entry, cache.epoch, parsed.version) for entry in parsed.entries)
        if parsed.version is None or Verdict.BEHIND not in verdicts:
            return False
        self._lookup.counters["lagging_replies"] += 1
        return True

    def _keep(self, parsed: ParsedReply) -> None:
        lookup, budget = self._lookup, self._budget
        parsed.entries = [
            lookup.cache.offer(lookup.settled(entry), budget.began, parsed.version) for entry in parsed.entries
        ]
        budget.seen.update((entry.key, entry) for entry in parsed.entries)
