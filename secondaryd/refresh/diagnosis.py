"""What the state of a zone's refresh means to the operator. No I/O."""

from collections.abc import Sequence

from secondaryd.config.zones import Zone
from secondaryd.errors import Fault, Whose
from secondaryd.peers.faults import Inability
from secondaryd.refresh import timers
from secondaryd.refresh.announced import AnnouncedSerials
from secondaryd.refresh.primary import PrimaryState
from secondaryd.refresh.steps import Asking
from secondaryd.store.header import Header
from secondaryd.wire.serial import is_newer

LEAST_OVERDUE = 10.0


def newest_known(primaries: Sequence[PrimaryState], announced: AnnouncedSerials) -> int | None:
    """A serial that a primary has shown counts until it shows another. One from a NOTIFY counts while it is pursued."""
    newest = announced.shown[0].serial if announced.shown else None
    for primary in primaries:
        if primary.ahead is not None and (newest is None or is_newer(primary.ahead, newest)):
            newest = primary.ahead
    return newest


def fault(primaries: Sequence[PrimaryState], announced: AnnouncedSerials, *, is_pursuing: bool) -> Fault | None:
    """Why no primary vouches for the zone, or why a newer serial cannot be had."""
    ahead = [primary for primary in primaries if primary.ahead is not None]
    if all(primary.fault for primary in ahead or primaries):
        return all_faults(primaries)
    if not ahead and is_pursuing and all(primary.misses for primary in primaries):
        details = f"serial {newest_known(primaries, announced)} was announced, but no primary offers it"
        return Fault("a serial was announced, but no primary offers it", Whose.SOURCE, details)
    return None


def waited(primary: PrimaryState, now: float) -> float:
    """For its serial, in the attempt under way."""
    return now - primary.step.attempt.began_at if isinstance(primary.step, Asking) else 0.0


def overdue_since(primaries: Sequence[PrimaryState], config: Zone, header: Header | None, now: float) -> float | None:
    """When the refresh began, if each primary that has not failed has kept it waiting for a whole refresh interval."""
    least = min((waited(primary, now) for primary in primaries if not primary.fault), default=0.0)
    if header is None or least <= LEAST_OVERDUE or least <= timers.interval(config, header.soa, 0):
        return None
    return now - least


def inability(primaries: Sequence[PrimaryState]) -> Inability | None:
    """What the primaries say, if all fail and some say that they cannot serve the zone."""
    said = {primary.inability for primary in primaries}
    if not all(primary.fault for primary in primaries):
        return None
    return next((one for one in Inability if one in said), None)


def all_faults(primaries: Sequence[PrimaryState]) -> Fault | None:
    """The last fault of each primary's attempts, as one."""
    faults = list(dict.fromkeys(_named(primary, primary.fault) for primary in primaries if primary.fault))
    if not faults:
        return None
    kind = "; ".join(one.kind for one in faults)
    return Fault(kind, faults[0].whose, "; ".join(one.details for one in faults))


def _named(primary: PrimaryState, fault: Fault) -> Fault:
    """A primary is named only beside its own faults."""
    if fault.whose is not Whose.SOURCE:
        return fault
    name = primary.remote.name
    return Fault(f"{name}: {fault.kind}", fault.whose, f"{name}: {fault.details}")
