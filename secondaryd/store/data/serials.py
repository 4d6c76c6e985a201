"""Which serials a zone has been served with, so that one that comes round again is recognised. No I/O."""

from itertools import pairwise

MAX_RANGES = 64
LONGEST_GAP = 1000  # The serials that a longer jump skips count as unused, since the jump may be a slip.
_CIRCLE = 0xFFFFFFFF

Ranges = list[tuple[int, int]]


def was_used(ranges: Ranges, serial: int) -> bool:
    """A serial that we skipped counts too, since another server may have handed it out."""
    return bool(ranges) and any((serial - first) & _CIRCLE <= (last - first) & _CIRCLE for first, last in ranges)


def joined(ranges: Ranges, others: Ranges) -> Ranges:
    def is_covered(first: int, last: int) -> bool:
        return any((first - low) & _CIRCLE <= (last - low) & _CIRCLE <= (high - low) & _CIRCLE for low, high in ranges)

    return _bounded([*ranges, *(other for other in others if not is_covered(*other))])


def with_serial(ranges: Ranges, serial: int) -> Ranges:
    if was_used(ranges, serial):
        return ranges
    if ranges and (serial - ranges[-1][1]) & _CIRCLE <= LONGEST_GAP:
        return [*ranges[:-1], (ranges[-1][0], serial)]
    return _bounded([*ranges, (serial, serial)])


def _bounded(ranges: Ranges) -> Ranges:
    """Past the bound, the two neighbours that are closest become one. So no serial is ever forgotten."""
    while len(ranges) > MAX_RANGES:
        ordered = sorted(ranges[:-1])
        one, other = min(pairwise(ordered), key=lambda pair: pair[1][0] - _end(pair[0]))
        merged = one[0], min(max(_end(one), _end(other)), one[0] + _CIRCLE) & _CIRCLE
        ranges = [merged if each is one else each for each in ranges if each is not other]
    return ranges


def _end(one: tuple[int, int]) -> int:
    """Its last serial, counted on past the end of the circle."""
    return one[0] + (one[1] - one[0] & _CIRCLE)
