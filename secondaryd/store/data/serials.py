"""Which serials a zone has been served with, so that one that comes round again is recognised. No I/O."""

MAX_RANGES = 16
LONGEST_GAP = 1 << 24  # Half a year, where serials are times. The serials that a longer jump skips count as unused.
_CIRCLE = 0xFFFFFFFF

Ranges = list[tuple[int, int]]


def was_used(ranges: Ranges, serial: int) -> bool:
    """A serial that we skipped counts too, since another server may have handed it out."""
    return bool(ranges) and any((serial - first) & _CIRCLE <= (last - first) & _CIRCLE for first, last in ranges)


def joined(ranges: Ranges, others: Ranges) -> Ranges:
    def is_covered(first: int, last: int) -> bool:
        return any((first - low) & _CIRCLE <= (last - low) & _CIRCLE <= (high - low) & _CIRCLE for low, high in ranges)

    return [*ranges, *(other for other in others if not is_covered(*other))][-MAX_RANGES:]


def with_serial(ranges: Ranges, serial: int) -> Ranges:
    if was_used(ranges, serial):
        return ranges
    if ranges and (serial - ranges[-1][1]) & _CIRCLE <= LONGEST_GAP:
        return [*ranges[:-1], (ranges[-1][0], serial)]
    return [*ranges[1 - MAX_RANGES :], (serial, serial)]
