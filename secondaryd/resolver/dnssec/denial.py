"""What a zone's validated NSEC or NSEC3 records prove (RFC 4035 §5.4, RFC 5155 §8).

The same reasoning checks the records in a reply and makes new answers from those in the cache.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from secondaryd.resolver.cache.spans import Span, Types
from secondaryd.wire.dnssec import Hashing
from secondaryd.wire.name import ancestors, sort_key

Find = Callable[[bytes], Span | None]  # The span that starts at a point, or else one that covers it.
_EMPTY = Types()


class Conclusion(Enum):
    NO_DATA = auto()
    NO_NAME = auto()
    NO_EXACT_NAME = auto()  # A wildcard may answer.


class Denial(NamedTuple):
    """With `opt_out`, an unsigned delegation may hide where the name seems absent. `at_cut`: the name is one."""

    conclusion: Conclusion
    opt_out: bool = False
    at_cut: bool = False


class Encloser(NamedTuple):
    """The closest ancestor that exists of a name that does not."""

    name: bytes
    opt_out: bool = False


def among(spans: Sequence[Span]) -> Find:
    def find(point: bytes) -> Span | None:
        matching = (span for span in spans if span.start == point)
        return next(matching, None) or next((span for span in spans if span.covers(point)), None)

    return find


class Prover:
    """`used` collects the spans that the conclusions rest on. `count` is called before each NSEC3 hash."""

    def __init__(self, zone: bytes, hashing: Hashing | None, find: Find, count: Callable[[], None]) -> None:
        self.used: dict[bytes, Span] = {}
        self._zone, self._hashing, self._find, self._count = zone, hashing, find, count
        self._points: dict[bytes, bytes] = {}

    def deny(self, name: bytes, rtype: int) -> Denial | None:
        if (types := self._types_at(name)) is not None:
            return Denial(Conclusion.NO_DATA, at_cut=types.is_cut()) if types.deny(name, rtype) else None
        if (encloser := self._encloser(name)) is None:
            return None
        wildcard = b"\1*" + encloser.name
        if (types := self._types_at(wildcard)) is None:
            conclusion = Conclusion.NO_NAME if self._covering(wildcard) else Conclusion.NO_EXACT_NAME
        else:
            conclusion = Conclusion.NO_DATA if types.deny(wildcard, rtype) else Conclusion.NO_EXACT_NAME
        return Denial(conclusion, encloser.opt_out)

    def allow_expansion(self, name: bytes, source: bytes) -> Encloser | None:
        """Prove that the wildcard just below `source` is the one that answers for the name."""
        if self._hashing is None:
            encloser = None if self._types_at(name) is not None else self._encloser(name)
            return encloser if encloser and encloser.name == source else None
        path = ancestors(name)
        span = self._covering(path[path.index(source) - 1])
        return Encloser(source, span.opt_out) if span else None

    def _point(self, name: bytes) -> bytes:
        if name not in self._points:
            if self._hashing:
                self._count()
            self._points[name] = self._hashing.of(name) if self._hashing else sort_key(name)
        return self._points[name]

    def _span(self, name: bytes) -> Span | None:
        point = self._point(name)
        span = self._find(point)
        if span and not self._hashing and span.start != point and point.startswith(span.start):
            return None if span.types.ends_zone() else span
        return span

    def _types_at(self, name: bytes) -> Types | None:
        """None unless the name is known to exist."""
        span, point = self._span(name), self._point(name)
        if span is None:
            return None
        is_empty_non_terminal = not self._hashing and span.end.startswith(point)
        if span.start != point and not is_empty_non_terminal:
            return None
        self.used[span.start] = span
        return span.types if span.start == point else _EMPTY

    def _covering(self, name: bytes) -> Span | None:
        span = self._span(name)
        if span is None or span.start == self._point(name):
            return None
        self.used[span.start] = span
        return span

    def _encloser(self, name: bytes) -> Encloser | None:
        path = [above for above in ancestors(name) if len(above) >= len(self._zone)]
        if self._hashing is None:
            if (span := self._covering(name)) is None:
                return None
            shared = (n for n in path[1:] if span.start.startswith(sort_key(n)) or span.end.startswith(sort_key(n)))
            return next(map(Encloser, shared), None)
        for below, above in pairwise(path):
            if (types := self._types_at(above)) is not None:
                span = None if types.ends_zone() else self._covering(below)
                return Encloser(above, span.opt_out) if span else None
        return None
