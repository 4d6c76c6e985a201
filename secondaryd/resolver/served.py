"""Answers from the zones that the daemon serves. They are asked for anew each time, and never enter the cache."""

from collections import OrderedDict
from typing import NamedTuple

from secondaryd.resolver.budget import Budget, Failure
from secondaryd.resolver.cache.cache import RecordCache
from secondaryd.resolver.cache.entry import DELEGATION, INSECURE, NO_NAME, Entry
from secondaryd.resolver.dnssec.anchors import Anchors
from secondaryd.resolver.reply import ReplyParser, Unusable
from secondaryd.resolver.result import Chain
from secondaryd.resolver.routes import RouteTable, holder
from secondaryd.resolver.secondary import OURSELVES, Asker, ZoneSource
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import DNSKEY, DS, NOERROR, NS, NXDOMAIN, REFUSED, SOA, YXDOMAIN
from secondaryd.wire.ede import EDE_INVALID_DATA, EDE_OTHER, EDE_PROHIBITED, ExtendedError
from secondaryd.wire.message import Edns, Message, Question, read_message
from secondaryd.wire.name import ROOT, ancestors, parent
from secondaryd.wire.text import name_to_text

MAX_VERDICTS = 4096
MAX_CUTS = 20_000
VERDICT_TIME = 0.9  # So long as an answer stays the same, it is validated only this often. Its TTL stays whole.
_WITH_DNSSEC = Edns(dnssec_ok=True)


class Unserved(Failure):
    """One of our own zones has expired or has no version yet. Nothing else may stand in for it."""


class Prohibited(Unserved):
    """The zone's `allow_query` does not admit the client."""


class _Cut(NamedTuple):
    """A delegation that has been followed: the zone that made it, and a digest of its referral."""

    origin: bytes
    digest: int


class ServedZones:
    """A stub or forwarder further down takes its names out of a zone.

    The root is only a copy of what others serve (RFC 8806). When it cannot answer, the other routes are used.
    """

    def __init__(
        self, source: ZoneSource, cache: RecordCache, settings: Settings, routes: RouteTable, anchors: Anchors
    ) -> None:
        self._source = source
        self._cache = cache
        self._version = -1
        self._epoch = cache.epoch
        self._verdicts: dict[tuple[bytes, int], tuple[bytes, list[Entry]]] = {}
        self._cuts: OrderedDict[bytes, _Cut] = OrderedDict()
        self.reconfigure(settings, routes, anchors)

    def reconfigure(self, settings: Settings, routes: RouteTable, anchors: Anchors) -> None:
        self._settings = Settings(max_ttl=settings.max_ttl)
        self._routes = routes
        self._anchors = anchors
        self._verdicts.clear()

    def catch_up(self) -> None:
        """Call it before a ready-made response is used: its name may have become ours, or its delegation moved."""
        version = self._source.catch_up()
        if version != self._version:
            self._version = version
            self._verdicts.clear()
            self._cache.failures.clear()
            self._cache.drop_dependents()

    def origin_of(self, name: bytes, rtype: int) -> bytes | None:
        """The zone that speaks for a name and type. With no way to the parent, the child can answer for DS."""
        self.catch_up()
        origin = self._source.origin_of(holder(name, rtype))
        route = self._routes.find(name, rtype)
        if origin is None and route is None and rtype == DS:
            return self._source.origin_of(name)
        return origin if origin and (route is None or len(route.zone) <= len(origin)) else None

    def is_apart_from(self, chain: Chain) -> bool:
        """Whether no zone of ours, but for the root, has a say about the chain's names."""
        return all(self.origin_of(name, chain.rtype) in (None, ROOT) for name, _ in chain.links)

    def find(self, name: bytes, rtype: int, budget: Budget) -> list[Entry] | None:
        """The entry that answers, or else a delegation with its glue. None if no zone of ours has a say.

        Raises Unserved.
        """
        origin = self.origin_of(name, rtype)
        self._drop_orphaned_cuts(name, origin)
        if origin is None or (origin == ROOT and budget.avoids_local_root):
            return None
        try:
            return self._known_referral(origin, holder(name, rtype), budget) or self._ask(origin, name, rtype, budget)
        except Unserved:
            if origin == ROOT and self._routes.find(name, rtype):
                return None
            raise

    def _drop_orphaned_cuts(self, name: bytes, origin: bytes | None) -> None:
        """What was cached from a child zone goes when we no longer serve the zone that delegated it."""
        for above in ancestors(name):
            cut = self._cuts.get(above)
            if cut is not None and cut.origin != origin and self._source.origin_of(cut.origin) != cut.origin:
                del self._cuts[above]
                self._cache.forget(above)

    def _known_referral(self, origin: bytes, name: bytes, budget: Budget) -> list[Entry] | None:
        """All the names below a cut get one referral. So we ask about the cut, whose reply need not be read again."""
        for above in ancestors(name):
            if len(above) > len(origin) and above in self._cuts:
                entries = self._ask(origin, above, NS, budget)
                if entries[0].slot == DELEGATION:
                    return entries
        return None

    def _ask(self, origin: bytes, name: bytes, rtype: int, budget: Budget) -> list[Entry]:
        asker = budget.asker or OURSELVES
        if rtype == DS and origin != parent(name) and origin != name and self._source.origin_of(name) == name:
            above = self._ask(origin, parent(name), SOA, budget)  # For DS itself, the child might answer.
            if above[0].slot == DELEGATION:
                return above
        wire = self._respond(name, rtype, asker)
        if wire[3] & 15 == REFUSED and (origin == ROOT or budget.depth or budget.is_validating):
            asker = OURSELVES  # What we need for our own work is not shown to the client.
            wire = self._respond(name, rtype, asker)
        if self._epoch != self._cache.epoch or len(self._verdicts) >= MAX_VERDICTS:
            self._epoch = self._cache.epoch
            self._verdicts.clear()
        known = self._verdicts.get((name, rtype))
        if known and known[0] == wire and self._cache.now() < known[1][0].stored + VERDICT_TIME:
            return known[1]
        entries = self._read(read_message(wire), origin, name, rtype)
        if entries[0].slot == DELEGATION:
            self._follow_cut(origin, entries)
        elif self._is_unsigned(origin, entries[0], asker):
            entries[0].security = INSECURE
        self._verdicts[name, rtype] = wire, entries
        return entries

    def _respond(self, name: bytes, rtype: int, asker: Asker) -> bytes:
        query = Message(0, 0, Question(name, rtype), edns=_WITH_DNSSEC)
        return self._source.answer(query.to_wire(), asker)

    def _read(self, reply: Message, origin: bytes, name: bytes, rtype: int) -> list[Entry]:
        """An alias's target is left out, to be looked up in its turn."""
        zone = name_to_text(origin)
        if reply.rcode not in (NOERROR, NXDOMAIN, YXDOMAIN):
            error = ExtendedError.from_message(reply) or ExtendedError(EDE_OTHER)
            if error.code == EDE_PROHIBITED:
                raise Prohibited(EDE_PROHIBITED, f"the client may not query {zone}")
            state = "has expired" if error.code == EDE_INVALID_DATA else "cannot answer yet"
            raise Unserved(error.code, f"the local zone {zone} {state}")
        try:
            parser = ReplyParser(reply, origin, lambda *_: True, self._settings, self._cache.now(), False)
            entries = parser.read(name, rtype).entries
        except Unusable as error:
            raise Unserved(EDE_OTHER, f"the local zone {zone} {error}") from None
        first = entries[0]
        first.is_served = True
        first.authoritative = first.authoritative and origin != ROOT
        if first.slot == NO_NAME:
            first.given_for = ()
        return entries if first.slot == DELEGATION else [first]

    def _is_unsigned(self, origin: bytes, entry: Entry, asker: Asker) -> bool:
        """The operator's own unsigned zone needs no proof from its parent, unless it has a trust anchor."""
        anchor = self._anchors.above(holder(entry.name, entry.rtype))
        if anchor is None or len(anchor) >= len(origin):
            return False
        return not any(record.rtype == DNSKEY for record in read_message(self._respond(origin, DNSKEY, asker)).answer)

    def _follow_cut(self, origin: bytes, referral: list[Entry]) -> None:
        """What was cached from a child zone goes when its delegation changes."""
        cut = referral[0].name
        digest = hash(frozenset((one.key, frozenset(one.rrset.rdatas)) for one in referral if one.rrset))
        before = self._cuts.pop(cut, None)
        self._cuts[cut] = _Cut(origin, digest)
        if len(self._cuts) > MAX_CUTS:
            self._cuts.popitem(last=False)
        is_unknown = before is None and origin != ROOT and bool(self._cache.listing(cut, True, b"", 1))
        if is_unknown or (before is not None and before.digest != digest):
            self._cache.forget(cut)
