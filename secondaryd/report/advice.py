"""What to do about a rollback or a hold, in the same words on the command line and on the status page."""

import shlex
from typing import NamedTuple

from secondaryd.report.readable import short_name
from secondaryd.status import DownstreamStatus, ZoneStatus
from secondaryd.wire.serial import is_newer


class NextStep(NamedTuple):
    """The command can be pasted as it is."""

    words: str
    command: str

    def __str__(self) -> str:
        return f"{self.words}: {self.command}"


def as_argument(name: str) -> str:
    """A leading "-" would make the name an option, and fish expands a leading "~". A DNS escape avoids both."""
    return f"\\{ord(name[0]):03}{name[1:]}" if name[0] in "-~" else name


def for_shell(zone: str) -> str:
    return shlex.quote(as_argument(short_name(zone)))


def by_software(name: str, ours: str) -> list[tuple[str, str]]:
    """The command that makes each kind of server take our version."""
    return [
        ("secondaryd", ours),
        ("BIND", f"rndc retransfer {name}"),
        ("Knot DNS", f"knotc zone-retransfer {name}"),
        ("NSD", f"nsd-control force_transfer {name}"),
    ]


def rollback_command(name: str, serial: int, *, local: bool) -> str:
    """A rollback that stays on this server must stay on the others too, or no release of ours would end it."""
    option = " --local" if local else ""
    return f"secondaryd rollback {name} --to {serial}{option}  # and release it when you release this one"


def next_steps(zone: ZoneStatus) -> list[NextStep]:
    """In the order in which to take them. A release before the primary is mended brings the bad version back."""
    name = for_shell(zone.name)
    release = f"secondaryd release {name}"
    release_here = f"{release} --local" if zone.overrules else release  # Or it would end the others' rollback too.
    source = "the file" if zone.file else "the zone on the primary"
    if zone.rollback and zone.rollback.via:
        steps = [NextStep(f"mend {source}, then run on {zone.rollback.by}", release)]
        if zone.held_here:
            steps.append(NextStep("then end this server's own hold", f"{release} --local"))
        return steps
    if zone.released_by:
        return [NextStep(f"check that {source} is right, then run", release_here)]
    if zone.held == "rollback" or zone.lapsed_rollback:
        return [*_rollback_again(zone), NextStep(f"mend {source}, then run", release_here)]
    if zone.held:
        return [NextStep("to take new versions again, run", release_here)]
    if zone.withheld:
        return [NextStep("add the missing zones, or to let the consumers drop them, run", release)]
    if zone.waiting_serial is not None and not zone.damaged:
        return [
            NextStep("see what would be lost", f"secondaryd diff {name}"),
            NextStep("if that is meant, accept it", f"{release} --serial {zone.waiting_serial}"),
        ]
    return []


def _rollback_again(zone: ZoneStatus) -> list[NextStep]:
    lapsed = zone.lapsed_rollback
    if lapsed is None or zone.serial is None:
        return []
    if not is_newer(zone.serial, lapsed.serial) or is_newer(zone.serial, lapsed.undone_serial):
        return []
    return [NextStep("roll it back again", f"secondaryd rollback {for_shell(zone.name)} --to {lapsed.serial}")]


def in_one_line(zone: ZoneStatus) -> str:
    return "; ".join(map(str, next_steps(zone)))


def after_rollback(zone: ZoneStatus) -> str:
    return in_one_line(zone) if zone.held == "rollback" else ""


def is_still_bad(zone: ZoneStatus, downstream: DownstreamStatus) -> bool:
    """Whether it has not been seen to follow the rollback. Nobody follows one that stays on this server."""
    if zone.rollback:
        return downstream.has_followed is False
    serial = _serial_at(downstream)
    if zone.held != "rollback" or zone.released_by or serial is None or zone.serial is None:
        return False
    return is_newer(serial, zone.serial)


def _serial_at(downstream: DownstreamStatus) -> int | None:
    is_unasked = downstream.serial is None and downstream.has_followed is None
    return downstream.transferred_serial if is_unasked else downstream.serial


def still_bad(zone: ZoneStatus) -> str:
    serials = {one.address: _serial_at(one) for one in zone.downstreams if is_still_bad(zone, one)}
    return ", ".join(
        f"{address} ({'no answer' if serial is None else f'serial {serial}'})" for address, serial in serials.items()
    )


def for_those_still_bad(zone: ZoneStatus) -> list[NextStep]:
    """One of these is to be run on each of them."""
    serial = zone.rollback.serial if zone.rollback else zone.serial
    if serial is None or not still_bad(zone):
        return []
    name = for_shell(zone.name)
    ours = rollback_command(name, serial, local=zone.rollback is None)
    return [NextStep(f"there, for {software}", command) for software, command in by_software(name, ours)]
