"""One thing that a cache must forget, and how several of them combine."""

from collections.abc import Iterable
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ancestors
from secondaryd.wire.text import name_to_text, type_to_text

_SCOPE_WORDS = {Scope.RRSET: "", Scope.NAME: " and every other type", Scope.SUBTREE: " and everything at or below it"}


class FlushCause(IntEnum):
    """Why a flush is needed. All but edits can come for thousands of zones at once, so they are paced."""

    EDIT = 0
    ZONE = 1  # The whole zone came, went or returned, and we know that we answered otherwise before.
    FIRST_VERSION = 2  # The first that this cache is told of. What it had before is unknown, so it is a precaution.


class Flush(NamedTuple):
    """`name` is in lower case. In a wider scope, `rtype` is what a cache that knows no scopes will still drop.

    `ttl` is how long a cache that is never told can go on giving the old answer.
    `denied`: data now exists that a cached denial may hide.
    `incidental`: only the serial or the NSEC chain moved, so this is not worth evicting other data for.
    `rewinds`: the serial went back, so the cache must first forget the one that it knows.
    `itemized`: other flushes name every RRset in its scope, if that is one name, and every denial that hides it.
    """

    name: bytes
    rtype: int
    scope: Scope = Scope.RRSET
    ttl: int = 0
    denied: bool = False
    incidental: bool = False
    rewinds: bool = False
    itemized: bool = False
    cause: FlushCause = FlushCause.EDIT

    def merged_with(self, other: "Flush") -> "Flush":
        """This flush, merged with another that it replaces."""
        return self._replace(
            ttl=max(self.ttl, other.ttl),
            denied=self.denied or other.denied,
            incidental=self.incidental and other.incidental,
            rewinds=self.rewinds or other.rewinds,
            itemized=self.itemized and other.itemized,
            cause=min(self.cause, other.cause),
        )

    def to_text(self) -> str:
        return f"{name_to_text(self.name)} {type_to_text(self.rtype)}{_SCOPE_WORDS[self.scope]}"


def whole_zone(origin: bytes, ttl: int) -> Flush:
    return Flush(origin, SOA, Scope.SUBTREE, ttl, denied=True)


def merged(flushes: Iterable[Flush]) -> list[Flush]:
    """One flush for each name, type and scope."""
    found: dict[tuple[bytes, int, Scope], Flush] = {}
    for flush in flushes:
        key = flush.name, flush.rtype, flush.scope
        found[key] = found[key].merged_with(flush) if key in found else flush
    return list(found.values())


def capped(flushes: list[Flush], origin: bytes, limit: int) -> list[Flush]:
    """Past the limit, one flush of the whole zone."""
    return flushes if len(flushes) <= limit else [reduce(Flush.merged_with, flushes, whole_zone(origin, 0))]


def grouped(flushes: Iterable[Flush]) -> dict[Flush, list[Flush]]:
    """The flushes that no other covers, in their order, each with all those that it covers, itself among them."""
    flushes = list(flushes)
    subtrees = {flush.name: flush for flush in reversed(flushes) if flush.scope == Scope.SUBTREE}
    names = {flush.name: flush for flush in reversed(flushes) if flush.scope == Scope.NAME}
    rrsets: dict[tuple[bytes, int], Flush] = {}
    groups: dict[Flush, list[Flush]] = {}
    for flush in flushes:
        above = [subtrees[name] for name in ancestors(flush.name) if name in subtrees] if subtrees else []
        widest = above[-1] if above else names.get(flush.name) or rrsets.setdefault((flush.name, flush.rtype), flush)
        groups.setdefault(widest, []).append(flush)
    return groups


def least(flushes: Iterable[Flush]) -> list[Flush]:
    """The fewest flushes that do the work of all."""
    return [reduce(Flush.merged_with, covered, widest) for widest, covered in grouped(flushes).items()]
