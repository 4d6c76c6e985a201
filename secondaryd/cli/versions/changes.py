"""Which versions a command means, and the records that differ between two. No I/O."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from secondaryd.control.readable import plural
from secondaryd.errors import SecondarydError
from secondaryd.status import ROLLBACK, VersionInfo
from secondaryd.wire.constants import RRSIG, SOA
from secondaryd.wire.name import labels
from secondaryd.wire.record import Record

_NAMED = 8


class RecordChanges(NamedTuple):
    removed: list[Record]
    added: list[Record]


def served_index(history: list[VersionInfo]) -> int:
    return next(index for index, version in enumerate(history) if version.state == "served")


def index_of(history: list[VersionInfo], serial: int, among: Iterable[int]) -> int:
    """The latest of some versions that has the serial."""
    indexes = list(among)
    for index in reversed(indexes):
        if history[index].serial == serial:
            return index
    known = [str(serial) for serial in dict.fromkeys(history[index].serial for index in indexes)]
    listed = ", ".join(["..."] * (len(known) > _NAMED) + known[-_NAMED:]) or "no other"
    raise SecondarydError(f"the journal has no version with serial {serial}; it has {listed}")


def before_last_change(history: list[VersionInfo]) -> int:
    """A second rollback goes further back. It does not undo the first."""
    index = served_index(history)
    while index > 0 and history[index].source == ROLLBACK:
        serial = history[index].serial
        index = next((earlier for earlier in reversed(range(index)) if history[earlier].serial == serial), 0)
    if index == 0:
        raise SecondarydError("the journal has no earlier version")
    return index - 1


def between(
    history: list[VersionInfo], start: int, end: int, read_step: Callable[[int], Iterable[Record]]
) -> RecordChanges:
    """What one step added and a later one removed is no difference."""
    sides: tuple[dict[Record, Record], dict[Record, Record]] = {}, {}
    for version in history[min(start, end) + 1 : max(start, end) + 1]:
        assert version.step is not None
        adds = True
        for record in read_step(version.step):
            adds ^= record.rtype == SOA
            key = record._replace(owner=record.owner.lower())
            if sides[not adds].pop(key, None) is None:
                sides[adds][key] = record
    removed, added = (list(side.values()) for side in (sides if start < end else reversed(sides)))
    return RecordChanges(removed, added)


def lines(changes: RecordChanges, *, signatures: bool = False) -> Iterator[str]:
    """Name by name, with the SOA first. Signatures that are left out are counted in a last line."""
    from secondaryd.zone.masterfile.write import to_line

    marked = [(mark, record) for mark, side in zip("-+", changes, strict=True) for record in side]
    shown = [one for one in marked if signatures or one[1].rtype != RRSIG]
    shown.sort(key=lambda one: (labels(one[1].owner.lower())[::-1], one[1].rtype != SOA, one[1].rtype, one[0] == "+"))
    yield from (f"{mark}{to_line(record)}" for mark, record in shown)
    if len(shown) < len(marked):
        removed, added = (sum(record.rtype == RRSIG for record in side) for side in changes)
        yield f"; {plural(removed, 'signature')} removed and {added:,} added (--signatures shows them)"
