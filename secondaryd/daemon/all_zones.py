"""The operator's commands that may concern every zone. They start all the work first, and need no task for a zone."""

from collections.abc import Callable

from secondaryd.downstream.notices import NotifyCommand
from secondaryd.downstream.notify import Notifier
from secondaryd.errors import SecondarydError
from secondaryd.runtime.pace import Pace
from secondaryd.status import NotifyOutcome, RefreshSummary
from secondaryd.wire.text import name_to_text
from secondaryd.zones.report import own_problem
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable


async def refresh_all(zones: ZoneTable, now: Callable[[], float], *, wait: bool) -> RefreshSummary:
    started, pace = [], Pace()
    for zone in list(zones.served.values()):
        if not (zone.config.is_primary or zone.retired):
            started.append((zone, _version(zone), zone.source.request(whole=False)))
        await pace.rest()
    summary = RefreshSummary(zones=len(started))
    for zone, before, command in started if wait else ():
        await command.wait()
        summary.changed += _version(zone) != before
        if error := command.error or own_problem(zone, zone.source.report(now()).newest_known):
            summary.errors[name_to_text(zone.origin)] = error
        await pace.rest()
    return summary


def _version(zone: ZoneState) -> int | None:
    return zone.header.version if zone.header else None


async def notify(
    zones: ZoneTable, notifier: Notifier, origin: bytes | None, now: float, *, wait: bool
) -> list[NotifyOutcome]:
    """Raises SecondarydError if the one zone that is named has nothing to announce, or nobody to tell."""
    outcomes, commands, pace = [], [], Pace()
    for zone in list(zones.served.values()) if origin is None else [zones.get(origin)]:
        if not (obstacle := _obstacle(zone, now)):
            commands.append(command := NotifyCommand())
            notifier.announce(zone, command if wait else None)
            serial = zone.header.serial if zone.header else None
            outcomes.append(NotifyOutcome(zone=name_to_text(zone.origin), serial=serial, errors=command.errors))
        elif origin is not None:
            raise SecondarydError(f"{name_to_text(origin)} {obstacle}")
        await pace.rest()
    for command in commands:
        await command.wait()
    return outcomes


def _obstacle(zone: ZoneState, now: float) -> str | None:
    if not (zone.config.notify or zone.config.notify_ns):
        return 'has nobody to notify; set "notify" or "notify_ns"'
    if zone.time_left(now) <= 0:
        return "has expired" if zone.header else "has not been loaded yet"
    return None
