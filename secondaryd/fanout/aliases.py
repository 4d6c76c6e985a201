"""Which aliases lead into a name, through any chain of CNAME and DNAME records. No I/O."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from sortedcontainers import SortedList

from secondaryd.fanout.flush import Flush
from secondaryd.wire.constants import CNAME, DNAME
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ancestors, is_wildcard, is_within, parent, sort_key
from secondaryd.wire.record import Record

MAX_ALIASES = 100_000  # In all zones together.
MAX_FOUND = 500  # For one batch of flushes. Past it, whole zones are named.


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

    def update(self, origin: bytes, removed: Iterable[Record], added: Iterable[Record]) -> None:
        """Records of other types are ignored. Raises IndexFull."""
        known = self._zones.setdefault(origin, set())
        for aliases, alias in self._with_lists(origin, removed):
            known.discard(alias)
            aliases.discard(alias)
        for aliases, alias in self._with_lists(origin, added):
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

    def leading_into(self, flushes: list[Flush], in_reach: Callable[[bytes], bool]) -> list[bytes]:
        """Names at or below which lie all aliases into the flushed names, in the zones that are `in_reach`."""
        places = [_Changed(flush.name, flush.scope == Scope.SUBTREE) for flush in flushes]
        found: dict[_Changed, bytes] = {}
        for place in places:  # The list grows as chains are followed.
            for earlier, origin in self._one_step_before(place):
                if len(found) >= MAX_FOUND:
                    earlier = _Changed(origin, True)
                if earlier not in found and in_reach(origin):
                    found[earlier] = origin
                    places.append(earlier)
        return [place.name for place in found]

    def _with_lists(self, origin: bytes, records: Iterable[Record]) -> Iterator[tuple[SortedList[_Alias], _Alias]]:
        for record in records:
            if record.rtype in (CNAME, DNAME):
                aliases = self._inner if is_within(record.rdata, origin) else self._outer
                yield aliases, _Alias(sort_key(record.rdata), record.owner.lower(), record.rtype, origin)

    def _one_step_before(self, place: _Changed) -> Iterator[tuple[_Changed, bytes]]:
        for alias in self._aimed_at(place):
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
