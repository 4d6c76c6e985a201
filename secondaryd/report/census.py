"""Sorts all zones into groups that are alike, at under two microseconds each.

A zone's full status costs many times that, so only the first zone of a group is asked for it. The group's key
therefore holds everything that a zone's state and health depend on.
"""

import hashlib
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from secondaryd.config.remotes import Remote
from secondaryd.net.address import Endpoint
from secondaryd.refresh.outages import Outage
from secondaryd.report import health, wording
from secondaryd.report.health import LOW_TIME, Health
from secondaryd.report.overview import Cause, Census
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.status import ZoneStatus
from secondaryd.wire.text import name_to_text
from secondaryd.zones.report import HELD_AT_UNDONE, is_held_at_undone, is_left_behind, released_by
from secondaryd.zones.state import SourceCondition, ZoneState

MAX_CAUSES, EXAMPLES = 200, 5
OTHER_CAUSES = "other causes, too many to list"
_NO_VERSION, _EXPIRED, _RUNNING_OUT, _AMPLE = range(4)
_BY_STATE = {
    "loading": "waiting for the first transfer, or for the zone file to be read",
    "expired": "the expire timer ran out, and no primary has renewed it yet",
    "retrying": "no primary has confirmed the served version yet",
}
_BY_STAGE = {"running out": wording.SIGNATURES_RUNNING_OUT, "expired": wording.SIGNATURES_EXPIRED}


@dataclass(slots=True)
class ZoneGroup:
    """`example` is the status of the first zone. `cause` is None if nothing is wrong."""

    example: ZoneStatus
    source: SourceCondition
    cause: str | None
    zones: list[ZoneState] = field(default_factory=list)
    records: int = 0
    least_left: float = math.inf
    first_to_expire: ZoneState | None = None

    @property
    def health(self) -> Health:
        return health.of_zone(self.example)

    @property
    def cause_ident(self) -> str:
        """Short enough for a link, and the same in every census."""
        return hashlib.blake2s(self.cause.encode(errors="replace"), digest_size=6).hexdigest() if self.cause else ""


class ZoneGrouper:
    """`failing_caches` says, for each zone whose flushes fail, at which cache and why.

    A zone whose primaries are in `outages` is in trouble before it has asked them itself. Only zones in `maybe_overdue`
    are asked whether their refresh is overdue.
    """

    def __init__(
        self,
        status_of: Callable[[ZoneState], ZoneStatus],
        now: Callable[[], float],
        failing_caches: Mapping[bytes, str],
        outages: Mapping[Endpoint, Outage],
        maybe_overdue: Collection[bytes],
    ) -> None:
        self._outages = outages
        self._maybe_overdue = maybe_overdue
        self._status_of, self._now, self._failing_caches = status_of, now, failing_caches
        self._groups: dict[tuple[object, ...], ZoneGroup] = {}
        self._causes: set[str] = set()

    async def group(self, zones: list[ZoneState]) -> list[ZoneGroup]:
        pace = Pace()
        for chunk in chunks(zones):
            self._add(chunk, self._now())
            await pace.rest()
        return list(self._groups.values())

    def _add(self, zones: list[ZoneState], now: float) -> None:
        groups, failing_caches = self._groups, self._failing_caches
        outages = self._outages
        maybe_overdue = self._maybe_overdue
        with_outages: dict[tuple[int, int], SourceCondition] = {}
        last_key: tuple[object, ...] = ()
        for zone in zones:
            own = None
            header, hold, kept_back, _, known = zone.stored
            if header:
                left, records, unconfirmed = header.deadline - now, header.records, header.needs_transfer
                timer = _EXPIRED if left <= 0.0 else _RUNNING_OUT if left < header.soa_expire * LOW_TIME else _AMPLE
            else:
                left, records, unconfirmed, timer = math.inf, 0, False, _NO_VERSION
            has_problem = zone.problem or zone.damage or zone.verification_error or zone.members_seen
            if hold or known or zone.heard or kept_back or has_problem or (zone.signatures and _overdue(zone)):
                own = _own_cause(zone, now)
            cache = failing_caches.get(zone.origin) if failing_caches else None
            source = zone.source.condition
            is_waiting = source.is_behind and not source.cause and is_left_behind(zone.source.report(now))
            has_failed = source.cause is not None
            if outages and (primaries := zone.config.primaries):
                alike = id(primaries), id(source)  # Zones share both, and hashing them would cost more than the rest.
                source = with_outages.get(alike) or with_outages.setdefault(alike, _during(outages, source, primaries))
            if maybe_overdue and not source.cause and zone.origin in maybe_overdue:
                is_overdue = zone.source.report(now).overdue_since is not None
                source = source._replace(cause=wording.OVERDUE if is_overdue else None)
            key = source, own, cache, timer, unconfirmed, is_waiting, has_failed
            if key != last_key:  # Most zones are like the one before, and comparing is quicker than hashing.
                group, last_key = groups.get(key) or self._group_for(zone, *key), key
            group.zones.append(zone)
            group.records += records
            if left < group.least_left:
                group.least_left = left
                group.first_to_expire = zone

    def _group_for(
        self, zone: ZoneState, source: SourceCondition, own: str | None, cache: str | None, *rest: object
    ) -> ZoneGroup:
        key: tuple[object, ...] = source, own, cache, *rest
        if cause := "; ".join(filter(None, [source.cause, own, cache])):
            if cause in self._causes or len(self._causes) < MAX_CAUSES:
                self._causes.add(cause)
            else:
                cause, has_problem = OTHER_CAUSES, bool(zone.kept_back or zone.problem or zone.verification_error)
                source = source._replace(cause=source.cause and cause)
                key = source, has_problem, zone.hold and zone.hold.cause, _overdue(zone), bool(cache), *rest
        if key not in self._groups:
            example = self._status_of(zone)
            self._groups[key] = ZoneGroup(example, source, cause or _plain_cause(example))
        return self._groups[key]


def _during(
    outages: Mapping[Endpoint, Outage], source: SourceCondition, primaries: tuple[Remote, ...]
) -> SourceCondition:
    """With the cause that the zone will have once it has asked its silent primaries."""
    silent = [one for one in primaries if one.address in outages]
    if not silent:
        return source
    silences = "; ".join(f"{one.name}: {outages[one.address].fault.kind}" for one in silent)
    cause = source.cause
    if len(silent) == len(primaries):
        cause = silences
    elif not cause and all(one in silent or str(one.address) in source.failing for one in primaries):
        cause = f"{silences}; its other primaries fail too"
    return source._replace(cause=cause)


def _hold_cause(zone: ZoneState, now: float) -> str | None:
    if word := zone.rollback:
        has_own = zone.hold and zone.hold.is_own and zone.known and zone.known.via
        return f"rolled back by {word.author}{', and held on this server too' if has_own else ''}"
    if zone.hold is None:
        return None
    if author := released_by(zone, now):
        return wording.outlasted(author)
    if is_held_at_undone(zone):
        return HELD_AT_UNDONE
    return "rolled back on this server alone" if zone.hold.cause == "rollback" else "held on this server"


def _own_cause(zone: ZoneState, now: float) -> str:
    causes = [
        zone.kept_back and "max_shrink keeps a new version back",
        _hold_cause(zone, now),
        "the version that a rollback restores is still to come" if zone.lacks_restored else None,
        "the catalog is withheld, since its consumers have more members" if zone.members_seen else None,
        zone.damage and zone.damage.kind,
        zone.problem and zone.problem.kind,
        zone.verification_error and zone.verification_error.kind,
        _overdue(zone),
    ]
    return "; ".join(filter(None, causes))


def _overdue(zone: ZoneState) -> str | None:
    return _BY_STAGE.get(zone.signatures.stage) if zone.signatures else None


def _plain_cause(zone: ZoneStatus) -> str | None:
    """For a zone at which nothing has failed."""
    if not health.of_zone(zone):
        return None
    return wording.running_out(zone) or _BY_STATE.get(zone.state) or wording.why(zone)


def census_of(groups: list[ZoneGroup]) -> Census:
    census, causes = Census(), dict[str, Cause]()
    for group in sorted(groups, key=lambda group: (-group.health, group.least_left)):
        count, state = len(group.zones), group.example.state
        shown = health.as_shown(group.example)
        census.health = max(census.health, shown)
        census.states[state] += count
        census.records += group.records
        census.failing.update(dict.fromkeys(group.source.failing, count))
        if group.cause:
            cause = causes.setdefault(group.cause, Cause(group.cause_ident, group.cause, group.example, shown))
            cause.states[state] += count
            named = list(dict.fromkeys(filter(None, [group.first_to_expire, *group.zones[:EXAMPLES]])))
            cause.examples += (name_to_text(zone.origin) for zone in named[: EXAMPLES - len(cause.examples)])
            if health.is_served(group.example) and group.least_left < (cause.first_expiry or math.inf):
                cause.first_expiry = group.least_left
    census.causes = sorted(causes.values(), key=lambda cause: (-cause.health, -cause.states.total(), cause.text))
    return census
