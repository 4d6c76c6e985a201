"""What caches must forget after a change to a zone. No I/O.

An exact flush also removes whatever denies its RRset, so a new name needs nothing wider, and neither do the empty
non-terminals that appear above it. Wider scopes are for answers whose names or types the zone cannot list.
"""

import math
from collections.abc import Callable, Iterable, Iterator

from secondaryd.content.change import Change, NodeChange
from secondaryd.fanout.plan.flush import Flush, whole_zone
from secondaryd.wire.constants import CNAME, DNAME, DNSKEY, DS, NS, NSEC, NSEC3, RRSIG, SOA, ZONEMD, A
from secondaryd.wire.dnssec import is_current
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import is_wildcard, name_end, parent
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Record, Soa, denial_ttl
from secondaryd.wire.serial import is_behind

# For data that other zones' servers gave out, whose TTLs we cannot know. No common resolver keeps anything longer.
FOREIGN_TTL = 7 * 86400
Exists = Callable[[bytes], bool]
_RRset = tuple[int, frozenset[bytes]]  # The TTL and the data.


def needs(
    change: Change, exists: Exists | None = None, limit: float = math.inf, wall: float | None = None
) -> list[Flush]:
    """The flushes after which no cached answer is older than the change. Past `limit` of them, the whole zone goes.

    Narrow ones are kept beside wide ones, for a cache that knows no scopes; `least` drops them.

    `exists` says whether a name is in the new version. It is asked only about wildcards, and without it there may
    be one anywhere, which widens the flush of a name that appears or vanishes. `wall` is the time of day, by which
    signatures are judged; without it they all count as valid.
    """
    if change.old_soa is None:
        return []  # There is nothing to compare. The originator flushes a first version whole.
    everything = whole_zone(change.origin, max(change.longest_ttl, change.old_soa.ttl))
    everything = everything._replace(rewinds=_goes_back(change.old_soa, change.new_soa))
    if not change.complete:
        return [everything]
    planner = _Planner(change, change.old_soa, exists or (lambda _: True), wall)
    found: dict[tuple[bytes, int, Scope], Flush] = {}
    for flush in planner.flushes():
        key = flush.name, flush.rtype, flush.scope
        found[key] = found[key].merged_with(flush) if key in found else flush
        if len(found) > limit:
            return [everything]
    return list(found.values())


def _goes_back(old_soa: Record, new_soa: Record) -> bool:
    old, new = (Soa.from_rdata(soa.rdata).serial for soa in (old_soa, new_soa))
    return is_behind(new, old)


def _rrsets(records: Iterable[Record]) -> dict[int, _RRset]:
    """Old signatures stay valid. An NSEC3 record cannot be asked for, and goes with the names that it speaks of."""
    found: dict[int, list[Record]] = {}
    for record in records:
        if record.rtype not in (RRSIG, NSEC3, SOA):
            found.setdefault(record.rtype, []).append(record)
    return {
        rtype: (max(record.ttl for record in rrset), frozenset(canonical(rtype, record.rdata) for record in rrset))
        for rtype, rrset in found.items()
    }


def _validly_signed(records: Iterable[Record], wall: float) -> set[int]:
    """The types that have a signature whose period of validity includes the present."""
    return {record.covers for record in records if record.rtype == RRSIG and is_current(record.rdata, wall)}


def _above_next_name(nsec: bytes) -> bytes:
    end = name_end(nsec, 0, len(nsec))
    return parent(nsec[:end]) if end > 0 else b""


def _but_serial(soa: Record) -> bytes:
    rdata = canonical(SOA, soa.rdata)
    return rdata[:-20] + rdata[-16:]


class _Planner:
    def __init__(self, change: Change, old_soa: Record, exists: Exists, wall: float | None) -> None:
        self._change, self._old_soa, self._exists, self._wall = change, old_soa, exists, wall
        self._denial_ttl = denial_ttl(old_soa)
        self._longest_ttl = max(change.longest_ttl, self._denial_ttl)
        self._types: dict[bytes, int] = {}  # A type that changed at each name, for its wider flushes to carry.

    def flushes(self) -> Iterator[Flush]:
        for node in self._change.nodes:
            yield from map(self._sendable, self._of_node(node))
            yield from map(self._sendable, self._of_signatures(node))
        yield from map(self._sendable, self._of_existence())
        old, new = self._old_soa, self._change.new_soa
        routine = _but_serial(old) == _but_serial(new) and new.ttl >= old.ttl
        yield Flush(self._change.origin, SOA, ttl=old.ttl, incidental=routine, rewinds=_goes_back(old, new))
        if denial_ttl(new) < self._denial_ttl:  # Denials can be anywhere, and later flushes count on the new TTL.
            yield whole_zone(self._change.origin, self._denial_ttl)

    def _of_node(self, node: NodeChange) -> Iterator[Flush]:
        before, after = _rrsets(node.before), _rrsets(node.after)
        for rtype in sorted(before.keys() | after.keys()):
            old, new = before.get(rtype), after.get(rtype)
            if old and new and old[1] == new[1] and new[0] >= old[0]:
                continue
            incidental = self._is_incidental(rtype, old, new)
            if incidental and is_wildcard(node.name):
                continue  # Its NSEC record changes with its neighbours, and what it synthesizes does not.
            if rtype != NSEC:
                self._types.setdefault(node.name, rtype)
            ttl = old[0] if old else self._denial_ttl
            exact = Flush(node.name, rtype, ttl=ttl, denied=not old and not incidental, incidental=incidental)
            yield exact
            if not (old and new and old[1] == new[1]):
                yield from self._widened(exact, before, after)

    def _of_signatures(self, node: NodeChange) -> Iterator[Flush]:
        """A validating cache remembers that data was bogus, so it is told when the data becomes valid."""
        if self._wall is None:
            return
        mended = _validly_signed(node.after, self._wall) - _validly_signed(node.before, self._wall)
        for rtype in sorted(mended & {record.rtype for record in node.before}):
            if rtype in (SOA, DNSKEY, NSEC, NSEC3):  # Answers for other names failed with it.
                yield whole_zone(self._change.origin, self._longest_ttl)
            else:
                yield Flush(node.name, rtype, Scope.SUBTREE if rtype in (DS, DNAME) else Scope.RRSET, self._longest_ttl)

    def _is_incidental(self, rtype: int, old: _RRset | None, new: _RRset | None) -> bool:
        if rtype == NSEC:  # It also proves that the empty non-terminals above its next name exist.
            return not old or self._change.vanished.isdisjoint(map(_above_next_name, old[1]))
        return rtype == ZONEMD and bool(old and new)

    def _widened(self, exact: Flush, before: dict[int, _RRset], after: dict[int, _RRset]) -> Iterator[Flush]:
        """What else an RRset's data decided."""
        came_or_went = (exact.rtype in before) != (exact.rtype in after)
        at_apex = exact.name == self._change.origin
        if exact.rtype == NS and not at_apex:
            yield exact._replace(scope=Scope.SUBTREE, ttl=max(FOREIGN_TTL, self._longest_ttl), denied=came_or_went)
        elif exact.rtype == DNAME:
            yield exact._replace(
                scope=Scope.SUBTREE, ttl=self._longest_ttl if came_or_went else exact.ttl, denied=came_or_went
            )
        elif exact.rtype == DNSKEY and at_apex and (came_or_went or before[DNSKEY][1] - after[DNSKEY][1]):
            # Every answer gains or loses its signatures, or may have some by a key that has gone.
            yield whole_zone(exact.name, self._longest_ttl)
        elif exact.rtype == CNAME and came_or_went and not self._came_or_went(exact.name):
            ttl = max([self._denial_ttl, *(ttl for ttl, _ in before.values())])
            yield exact._replace(scope=Scope.NAME, ttl=ttl)

    def _came_or_went(self, name: bytes) -> bool:
        return name in self._change.appeared or name in self._change.vanished

    def _of_existence(self) -> Iterator[Flush]:
        for name in sorted(self._change.appeared):
            if is_wildcard(name):
                yield self._wide(name, Scope.SUBTREE, self._denial_ttl, denied=True)
            elif self._is_under_wildcard(name):
                yield self._wide(name, Scope.SUBTREE, self._longest_ttl, denied=True)
        for name in sorted(self._change.vanished):
            if self._is_under_wildcard(name):
                yield self._wide(name, Scope.SUBTREE, self._denial_ttl, denied=True)
            else:
                yield self._wide(name, Scope.NAME, self._denial_ttl, denied=False)  # NODATA becomes NXDOMAIN.

    def _is_under_wildcard(self, name: bytes) -> bool:
        """Whether a wildcard answers for the name, and all below it, while the name is absent."""
        encloser = parent(name)
        return not is_wildcard(name) and not self._came_or_went(encloser) and self._exists(b"\1*" + encloser)

    def _wide(self, name: bytes, scope: Scope, ttl: int, *, denied: bool) -> Flush:
        return Flush(name, self._types.get(name, A), scope, ttl, denied)

    def _sendable(self, flush: Flush) -> Flush:
        """No message may name a wildcard (§4.6), and its answers are cached under other names anyway."""
        while is_wildcard(flush.name) and flush.name != self._change.origin:
            flush = flush._replace(name=parent(flush.name), scope=Scope.SUBTREE)
        return flush
