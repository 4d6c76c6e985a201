"""Keeps a private zone's records out of what anybody may read. Errors in a zone file quote its lines."""

import re
from collections.abc import Callable

from msgspec.structs import replace

from secondaryd.errors import SecondarydError
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.status import Event, Status, ZoneStatus
from secondaryd.wire.text import name_from_text

HIDDEN = "not shown for a private zone; see the log"
_AFTER_A_PLACE = re.compile(r"(/.*?:\d+): .*", re.DOTALL)  # A path and a line, and what is wrong there


class Privacy:
    """`shows_records` may raise SecondarydError for a zone that has gone. That counts as private."""

    def __init__(self, shows_records: Callable[[bytes], bool]) -> None:
        self._shows_records = shows_records

    async def status(self, status: Status) -> Status:
        zones = []
        pace = Pace()
        for chunk in chunks(status.zones):
            zones += [self._zone(zone) if zone.error else zone for zone in chunk]
            await pace.rest()
        return replace(status, zones=zones, events=self.events(status.events))

    def events(self, events: list[Event]) -> list[Event]:
        return [self._event(event) for event in events]

    def _zone(self, zone: ZoneStatus) -> ZoneStatus:
        error = zone.error and _without_quotes(zone.error)
        return zone if error == zone.error or self._is_public(zone.name) else replace(zone, error=error)

    def _event(self, event: Event) -> Event:
        """A warning about a record has its place in `at`, and the rest in `reason`."""
        zone = event.values.get("zone")
        if isinstance(zone, str) and self._is_public(zone):
            return event
        values = dict(event.values)
        is_of_a_zone = zone is not None or "request" in values
        if is_of_a_zone and isinstance(error := values.get("error"), str):
            values["error"] = _without_quotes(error)
        if "at" in values and "reason" in values:
            values["reason"] = HIDDEN
        return replace(event, values=values)

    def _is_public(self, name: str) -> bool:
        try:
            return self._shows_records(name_from_text(name).lower())
        except (SecondarydError, ValueError):
            return False


def _without_quotes(error: str) -> str:
    return _AFTER_A_PLACE.sub(rf"\1: {HIDDEN}", error)
