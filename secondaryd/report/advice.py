"""What to do about a rollback, in the same words on the command line and on the status page."""

import shlex

from secondaryd.report.readable import short_name
from secondaryd.status import ZoneStatus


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


def rollback_command(name: str, serial: int) -> str:
    return f"secondaryd rollback {name} --to {serial}  # and release it when you release this one"


def after_rollback(zone: ZoneStatus) -> str:
    """The primary must be mended first, or the release brings the bad version back."""
    if zone.held != "rollback":
        return ""
    source = "the file" if zone.file else "the zone on the primary"
    place = ""
    if zone.rollback and zone.rollback.via:
        place = f" on {zone.rollback.by}, and here too" if zone.held_here else f" on {zone.rollback.by}"
    return f"mend {source}, then run{place}: secondaryd release {for_shell(zone.name)}"


def still_bad(zone: ZoneStatus) -> str:
    """The downstream servers that have not been seen to follow the rollback."""
    if zone.rollback is None:
        return ""
    return ", ".join(
        f"{one.address} ({'no answer' if one.serial is None else f'serial {one.serial}'})"
        for one in zone.downstreams
        if one.has_followed is False
    )
