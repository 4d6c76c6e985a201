"""Which other names have answers that hold a name's data. No I/O.

They are the aliases that lead into it, through any chain of CNAME and DNAME records, and the names whose MX, SRV, NS
or SVCB records bring its addresses into the additional section.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from sortedcontainers import SortedList

from secondaryd.fanout.plan.flush import Flush
from secondaryd.wire.constants import ANY, CNAME, DNAME, HTTPS, MX, NS, SRV, SVCB
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ancestors, is_wildcard, is_within, name_end, parent, sort_key
from secondaryd.wire.record import Record

MAX_ALIASES = 100_000  # In all zones together.
MAX_FOUND = 500  # For one batch of flushes. Past it, whole zones are named.
_TARGET_OFFSETS = {NS: 0, MX: 2, SRV: 6, SVCB: 2, HTTPS: 2}


class _Alias(NamedTuple):
    target_key: bytes
    owner: bytes = b""
    rtype: int = 0
    origin: bytes = b""


class _Changed(NamedTuple):
    """A name whose answers changed, and whether those below it did too."""

    name: bytes
    subtree: bool


class IndexFull(Exception):
    """The zone's aliases do not fit, and it has been dropped from the index."""


class AliasIndex:
    def __init__(self) -> None:
        self._zones: dict[bytes, set[_Alias]] = {}
        # Apart, so that a flush of a whole zone need not walk the aliases that stay inside it.
        self._inner: SortedList[_Alias] = SortedList()
        self._outer: SortedList[_Alias] = SortedList()

    def update(
        self, origin: bytes, removed: Iterable[Record], added: Iterable[Record], *, additional: bool = False
    ) -> None:
        """Only aliases are indexed, unless `additional` is set. Raises IndexFull."""
        known = self._zones.setdefault(origin, set())
        for aliases, alias in self._with_lists(origin, removed, additional):
            known.discard(alias)
            aliases.discard(alias)
        for aliases, alias in self._with_lists(origin, added, additional):
            if len(self._inner) + len(self._outer) >= MAX_ALIASES:
                self.drop(origin)
                raise IndexFull
            if alias not in known:
                known.add(alias)
                aliases.add(alias)

    def drop(self, origin: bytes) -> None:
        for alias in self._zones.pop(origin, ()):
            self._inner.discard(alias)
            self._outer.discard(alias)

    def leading_into(
        self, flushes: list[Flush], in_reach: Callable[[bytes], bool], *, additional: bool = False
    ) -> list[Flush]:
        """Flushes of all the answers that hold the flushed names' data, in the zones that are `in_reach`."""
        places = [_Changed(flush.name, flush.scope == Scope.SUBTREE) for flush in flushes]
        found = self._followed(places, self._one_step_before, in_reach)
        if additional:  # An additional section brings no further one, so only aliases are followed from there.
            holders = self._followed(places, self._naming, in_reach, chains=False)
            found += holders + self._followed(holders, self._one_step_before, in_reach)
        return [Flush(name, ANY, Scope.SUBTREE if subtree else Scope.NAME) for name, subtree in dict.fromkeys(found)]

    def _followed(
        self,
        start: list[_Changed],
        step: Callable[[_Changed], Iterator[tuple[_Changed, bytes]]],
        in_reach: Callable[[bytes], bool],
        *,
        chains: bool = True,
    ) -> list[_Changed]:
        places, found = list(start), dict[_Changed, None]()
        for place in places:  # The list grows as chains are followed.
            for earlier, origin in step(place):
                if len(found) >= MAX_FOUND:
                    earlier = _Changed(origin, True)
                if earlier not in found and in_reach(origin):
                    found[earlier] = None
                    places += [earlier] * chains
        return list(found)

    def _with_lists(
        self, origin: bytes, records: Iterable[Record], additional: bool
    ) -> Iterator[tuple[SortedList[_Alias], _Alias]]:
        for owner, rtype, _, rdata, _ in records:
            if rtype in (CNAME, DNAME):
                aliases = self._inner if is_within(rdata, origin) else self._outer
                yield aliases, _Alias(sort_key(rdata), owner.lower(), rtype, origin)
            elif additional and (start := _TARGET_OFFSETS.get(rtype)) is not None:
                end = name_end(rdata, start, len(rdata))
                if end > 0 and is_within(rdata[start:end], origin):
                    yield self._inner, _Alias(sort_key(rdata[start:end]), owner.lower(), rtype, origin)

    def _naming(self, place: _Changed) -> Iterator[tuple[_Changed, bytes]]:
        """A delegation's addresses are in the referral for every name below it."""
        for alias in self._aimed_at(place):
            if alias.rtype in _TARGET_OFFSETS and is_wildcard(alias.owner):
                yield _Changed(parent(alias.owner), True), alias.origin
            elif alias.rtype in _TARGET_OFFSETS:
                yield _Changed(alias.owner, alias.rtype == NS and alias.owner != alias.origin), alias.origin

    def _one_step_before(self, place: _Changed) -> Iterator[tuple[_Changed, bytes]]:
        for alias in self._aimed_at(place):
            if alias.rtype in _TARGET_OFFSETS:
                continue
            if is_wildcard(alias.owner):
                yield _Changed(parent(alias.owner), True), alias.origin
            elif alias.rtype == CNAME or place.subtree:
                yield _Changed(alias.owner, alias.rtype == DNAME), alias.origin
        for above in ancestors(place.name)[1:]:
            for alias in self._aimed_at(_Changed(above, False)):
                if alias.rtype == DNAME and len(name := place.name[: -len(above)] + alias.owner) <= 255:
                    yield _Changed(name, place.subtree), alias.origin

    def _aimed_at(self, place: _Changed) -> Iterator[_Alias]:
        # A key ends with a zero byte, and is a prefix of exactly its descendants' keys.
        key = sort_key(place.name)
        end = (key[:-1] + b"\1" if key else b"\xff" * 512) if place.subtree else key + b"\0"
        whole_zone = place.subtree and [name for name in ancestors(place.name) if name in self._zones] == [place.name]
        for aliases in (self._outer,) if whole_zone else (self._inner, self._outer):
            yield from aliases.irange(_Alias(key), _Alias(end), inclusive=(True, False))
