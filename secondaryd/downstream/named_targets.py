"""Keeps the host names in `notify` spread over their present addresses, since each may be a server of its own."""

from collections.abc import Callable, Iterable
from functools import partial

from secondaryd.config.remotes import Remote
from secondaryd.peers.host_names import RETRY_AFTER, HostAddresses, HostNames
from secondaryd.runtime.pace import Pace
from secondaryd.runtime.schedule import Job, Lane, Scheduler
from secondaryd.zones.events import SettingsApplied, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable

Targets = tuple[Remote, ...]
Retarget = Callable[[ZoneState, Iterable[Remote]], None]


class NamedTargets(Job, ZoneObserver):
    """Sets each zone's `spread_notify`, so it must hear of new settings before those who notify.

    A name stands for itself until it has addresses. `retarget` is told when a zone's targets change, and which are new.
    """

    heeds = (SettingsApplied,)

    def __init__(self, scheduler: Scheduler, zones: ZoneTable, names: HostNames, retarget: Retarget) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._zones = zones
        self._names = names
        self._retarget = retarget
        self._lane = Lane(1)
        self._applied: dict[str, HostAddresses] = {}  # The names in use, as the zones have them
        self._spread: dict[Targets, Targets] = {}  # Zones with the same list share the result.
        self._has_changed = False

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        assert isinstance(event, SettingsApplied)
        if event.before or zone.config.notify:
            self._update(zone, event.before.notify if event.before else ())
            if zone.spread_notify is not None or (event.before and _named(event.before.notify)):
                self._has_changed |= event.before is not None
                self._scheduler.soon(self)

    def lane(self) -> Lane:
        return self._lane

    async def run(self) -> float | None:
        for name in list(self._applied):
            self._names.find(name, self, partial(self._looked_up, name))
        if self._has_changed:
            await self._update_all()
        return self._scheduler.now() + RETRY_AFTER if self._applied else None

    def _looked_up(self, name: str, found: HostAddresses) -> None:
        applied = self._applied.get(name, found)
        if (set(applied.hosts), applied.error) != (set(found.hosts), found.error):
            self._has_changed = True
            self._scheduler.soon(self)

    async def _update_all(self) -> None:
        self._has_changed = False
        self._applied.clear()
        self._spread.clear()
        pace = Pace()
        for zone in list(self._zones.served.values()):
            if zone.spread_notify is not None and not zone.retired:
                before = zone.spread_notify
                self._update(zone)
                if zone.notify_targets != before:
                    self._retarget(zone, [target for target in zone.notify_targets if target not in before])
            await pace.rest()

    def _update(self, zone: ZoneState, listed_before: Targets = ()) -> None:
        before = zone.spread_notify or ()
        named = _named(zone.config.notify)
        zone.spread_notify = self._spread_of(zone.config.notify) if named else None
        present = {target.address for target in zone.notify_targets}
        for target in *before, *_named(listed_before):
            if zone.downstreams and target.address not in present:
                zone.downstreams.pop(str(target.address), None)
        for target in named:
            if error := self._applied[target.address.host].error:
                zone.downstream(str(target.address)).error = error
            elif zone.downstreams and target.address not in present:
                zone.downstreams.pop(str(target.address), None)

    def _spread_of(self, listed: Targets) -> Targets:
        if listed not in self._spread:
            taken = {target.address for target in listed}
            spread: list[Remote] = []
            for target in listed:
                each = self._at_each(target) if target.address.is_named else []
                spread += [one for one in each if one.address not in taken] if each else [target]
                taken.update(one.address for one in each)
            self._spread[listed] = tuple(spread)
        return self._spread[listed]

    def _at_each(self, target: Remote) -> list[Remote]:
        name = target.address.host
        return target.at_each(sorted(self._applied.setdefault(name, self._names.known(name)).hosts))


def _named(targets: Targets) -> list[Remote]:
    return [target for target in targets if target.address.is_named]
