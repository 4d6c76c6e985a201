"""Each zone's last lines of the log, for its page. Among many zones they soon leave the list of recent events."""

from collections import OrderedDict

from secondaryd.log import LogEntry
from secondaryd.status import ZONE_EVENTS

ZONES = 1000


class ZoneEvents:
    """Zones with a warning or an error are kept apart, so that routine lines cannot push them out."""

    def __init__(self) -> None:
        self._routine: OrderedDict[object, list[LogEntry]] = OrderedDict()
        self._troubled: OrderedDict[object, list[LogEntry]] = OrderedDict()

    def note(self, entry: LogEntry) -> None:
        if (zone := entry.values.get("zone")) is None:
            return
        earlier = self._routine.pop(zone, None) or self._troubled.pop(zone, None) or []
        entries = [*earlier[1 - ZONE_EVENTS :], entry]
        kept = self._troubled if any(one.level in ("warning", "error") for one in entries) else self._routine
        kept[zone] = entries
        if len(kept) > ZONES:
            kept.popitem(last=False)

    def of(self, zone: str) -> list[LogEntry]:
        """The oldest first."""
        return self._routine.get(zone) or self._troubled.get(zone) or []
