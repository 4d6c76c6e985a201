"""Which versions a command means, and the records that differ between two. No I/O."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from secondaryd.errors import SecondarydError
from secondaryd.report.readable import plural
from secondaryd.status import ROLLBACK, VersionInfo
from secondaryd.wire.constants import DNSKEY, RRSIG, SOA
from secondaryd.wire.name import labels
from secondaryd.wire.record import Record

_NAMED = 8


class RecordChanges(NamedTuple):
    removed: list[Record]
    added: list[Record]


def from_to(first: int, last: int) -> str:
    """For two different versions, which may have one serial."""
    return f"from serial {first} to {'another version with that serial' if first == last else last}"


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
    first_served: list[int] = []  # For each version, where its content came other than by a rollback
    for index, version in enumerate(history[: served_index(history) + 1]):
        if version.source != ROLLBACK:
            first_served.append(index)
            continue
        # A serial can stand for several versions. The likeliest is the one that a plain rollback would have chosen.
        candidates = [first_served[-1] - 1, *reversed(range(index - 1))] if index else []
        restored = next((one for one in candidates if one >= 0 and history[one].serial == version.serial), None)
        first_served.append(0 if restored is None else first_served[restored])
    if first_served[-1] == 0:
        raise SecondarydError("the journal has no earlier version")
    return first_served[-1] - 1


def rollback_target(history: list[VersionInfo], serial: int | None) -> int:
    """The version with that serial, or else the one before the last change."""
    served = served_index(history)
    if serial is None:
        return before_last_change(history)
    if serial == history[served].serial and all(version.serial != serial for version in history[:served]):
        raise SecondarydError(f"serial {serial} is being served already; `secondaryd hold` keeps it so")
    return index_of(history, serial, range(served))


def first_step_to_undo(history: list[VersionInfo], serial: int | None) -> int:
    step = history[rollback_target(history, serial) + 1].step
    assert step is not None
    return step


def rollback_after(history: list[VersionInfo], step: int) -> int | None:
    """The first rollback that came after a step. One that changed nothing is not in the journal."""
    later = (index for index, version in enumerate(history) if (version.step or 0) > step)
    return next((index for index in later if index and history[index].source == ROLLBACK), None)


def undone_serial(history: list[VersionInfo]) -> int | None:
    """The serial that was served before the rollbacks, if they are the last that happened."""
    index = served = served_index(history)
    while index > 0 and history[index].source == ROLLBACK:
        index -= 1
    return history[index].serial if index < served else None


def to_compare(history: list[VersionInfo], start: int | None, end: int | None) -> tuple[int, int]:
    """The indexes of the versions with these serials. Raises SecondarydError.

    `end` defaults to the served one. Without `start` they are the last two, of which one may be waiting.
    """
    if not history:
        raise SecondarydError("the zone has no version yet")
    everything = range(len(history))
    if start is None:
        if len(history) < 2:
            raise SecondarydError(f"the journal has no version before serial {history[0].serial}")
        return len(history) - 2, len(history) - 1
    last = served_index(history) if end is None else index_of(history, end, everything)
    others = [index for index in everything if index != last]
    is_same = start == history[last].serial and all(history[index].serial != start for index in others)
    return last if is_same else index_of(history, start, others), last


def heading(name: str, history: list[VersionInfo], first: int, last: int) -> str:
    compared = from_to(history[first].serial, history[last].serial)
    if first == last:
        compared = f"serial {history[first].serial} is compared with itself"
    note = ", which is waiting" if history[last].state == "waiting" else ""
    return f"; {name}: {compared}{note}"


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


def lines(changes: RecordChanges, *, signatures: bool = False, most: int | None = None) -> Iterator[str]:
    """Name by name, with the SOA first. Signatures that are left out, and records past `most`, are only counted."""
    from secondaryd.content.masterfile.write import to_line

    marked = [(mark, record) for mark, side in zip("-+", changes, strict=True) for record in side]
    shown = [one for one in marked if signatures or one[1].rtype != RRSIG]
    first = heapq.nsmallest(len(shown) if most is None else most, shown, key=_order)
    yield from (f"{mark}{to_line(record)}" for mark, record in first)
    if len(first) < len(shown):
        yield f"; and {plural(len(shown) - len(first), 'more line')} (`secondaryd diff` has all)"
    if len(shown) < len(marked):
        removed, added = (sum(record.rtype == RRSIG for record in side) for side in changes)
        yield f"; {plural(removed, 'signature')} removed and {added:,} added (--signatures shows them)"


def _order(line: tuple[str, Record]) -> tuple[object, ...]:
    mark, record = line
    return labels(record.owner.lower())[::-1], record.rtype != SOA, record.rtype, mark == "+"


def removes_entry_key(changes: RecordChanges) -> bool:
    """Whether a key goes that a DS record may point to: one with the SEP flag (RFC 4034 §2.1.1)."""
    removed, added = ({record.rdata for record in side if record.rtype == DNSKEY} for side in changes)
    return any(len(key) > 1 and key[1] & 1 for key in removed - added)
