"""The cached NSEC and NSEC3 records of each zone, in order, for aggressive use (RFC 8198)."""

from sortedcontainers import SortedDict

from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.cache.spans import Span
from secondaryd.resolver.cache.table import EntryTable
from secondaryd.wire.dnssec import Hashing
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ancestors, sort_key

MAX_BARRIERS = 64


class Ring:
    """One zone's spans. No two overlap, so only the one before a point can speak of it."""

    def __init__(self, zone: bytes, hashing: Hashing | None, table: EntryTable) -> None:
        self.zone, self.hashing = zone, hashing
        self._table = table
        self._spans: SortedDict[bytes, tuple[Span, Entry]] = SortedDict()
        self._starts: dict[Entry, bytes] = {}
        # Hashes do not show which spans speak of a subtree. So for each one that was expired, this has the epoch
        # from which spans count for it again.
        self._barriers: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._spans)

    def find(self, point: bytes) -> tuple[Span, Entry] | None:
        """The span that starts at the point or covers it, though its TTL may have run out."""
        if not self._spans:
            return None
        span, entry = self._spans.peekitem(self._spans.bisect_right(point) - 1)[1]
        speaks = span.start == point or span.covers(point)
        return (span, entry) if speaks and self._table.get(*entry.key) is entry else None

    def has_barriers(self) -> bool:
        return bool(self._barriers)

    def barrier(self, name: bytes) -> int:
        return max([self._barriers.get(above, 0) for above in ancestors(name)]) if self._barriers else 0

    def add(self, span: Span, entry: Entry) -> None:
        """The spans that it contradicts are from another version of the zone, and go."""
        if span.start < span.end:
            inside = list(self._spans.irange(span.start, span.end, (True, False)))
        else:
            inside = [*self._spans.irange(span.start), *self._spans.irange(None, span.end, (True, False))]
        for old in [self._spans[start][1] for start in inside]:
            self._table.remove(old)
        if before := self.find(span.start):
            self._table.remove(before[1])
        self._spans[span.start] = span, entry
        self._starts[entry] = span.start

    def forget(self, entry: Entry) -> None:
        if (start := self._starts.pop(entry, None)) is not None:
            del self._spans[start]

    def expire(self, name: bytes, rtype: int, scope: Scope, epoch: int) -> None:
        """Remove the spans that deny the RRset, its name or a name above it."""
        if scope is Scope.SUBTREE and self.hashing:
            if len(self._barriers) >= MAX_BARRIERS:
                self._barriers = {self.zone: epoch}
            self._barriers[name] = epoch
        for step in reversed([above for above in ancestors(name) if len(above) >= len(self.zone)]):
            point = self.hashing.of(step) if self.hashing else sort_key(step)
            if (found := self.find(point)) is None:
                continue
            span, entry = found
            if span.start != point:
                if step == name or self.hashing or not span.end.startswith(point):
                    self._table.remove(entry)
            elif step != name:
                if span.types.is_cut():
                    return
            elif scope is not Scope.RRSET or span.rrset.rtype == rtype or _hides(span, name, rtype):
                self._table.remove(entry)


def _hides(span: Span, name: bytes, rtype: int) -> bool:
    """Whether the span says that the type is absent, or draws from its presence a conclusion about others."""
    return span.types.deny(name, rtype) or (span.types.is_cut() and span.types.has(rtype))


class Rings:
    """A ring lasts as long as the table holds one of its spans."""

    def __init__(self, table: EntryTable) -> None:
        self._table = table
        self.by_zone: dict[bytes, Ring] = {}

    def above(self, name: bytes) -> list[Ring]:
        """The rings of the zones that enclose the name, the closest first."""
        return [self.by_zone[zone] for zone in ancestors(name) if zone in self.by_zone] if self.by_zone else []

    def add(self, span: Span, entry: Entry) -> None:
        self._table.put(entry)
        if not entry.alive:
            return
        ring = self.by_zone.get(entry.zone)
        if ring is None or ring.hashing != span.hashing:
            ring = Ring(entry.zone, span.hashing, self._table)
        ring.add(span, entry)
        self.by_zone[entry.zone] = ring

    def forget(self, entry: Entry) -> None:
        if (ring := self.by_zone.get(entry.zone)) is not None:
            ring.forget(entry)
            if not ring:
                del self.by_zone[entry.zone]
