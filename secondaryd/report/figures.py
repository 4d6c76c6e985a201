"""The numbers that the metrics give for each zone. They are in columns, which cost far less than each zone's status."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from secondaryd.report import health
from secondaryd.report.census import ZoneGroup
from secondaryd.report.overview import Census
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.status import Status, ZoneStatus
from secondaryd.store.header import FOREVER
from secondaryd.wire.text import name_to_text
from secondaryd.zones.report import why_held
from secondaryd.zones.state import ZoneState

Column = Sequence[float | None]


class ZoneFigures(NamedTuple):
    """A few hundred zones. Each column has a value for each name, or None where that zone has no such number.

    `primaries` has the addresses of all their primaries.
    """

    names: list[str]
    primaries: set[str]
    serving: Column
    current: Column
    held: Column
    kept_back: Column
    serial: Column
    records: Column
    expires_in: Column
    soa_expire: Column
    signatures_expire_in: Column
    signatures_running_out: Column
    queries: Column


class Figures(NamedTuple):
    """The daemon, and the zones that are to have metrics of their own."""

    status: Status
    census: Census
    zones: list[ZoneFigures]


def from_statuses(zones: list[ZoneStatus]) -> ZoneFigures:
    return ZoneFigures(
        names=[zone.name for zone in zones],
        primaries={primary.address for zone in zones for primary in zone.primaries},
        serving=[health.is_served(zone) for zone in zones],
        current=[zone.state == "current" for zone in zones],
        held=[zone.held is not None for zone in zones],
        kept_back=[zone.waiting_serial is not None for zone in zones],
        serial=[zone.serial for zone in zones],
        records=[zone.records for zone in zones],
        expires_in=[0.0 if zone.state == "expired" else zone.expires_in for zone in zones],
        soa_expire=[zone.soa_expire for zone in zones],
        signatures_expire_in=[zone.signatures_expire_in for zone in zones],
        signatures_running_out=[
            None if zone.signatures_expire_in is None else zone.signatures_running_out for zone in zones
        ],
        queries=[zone.queries for zone in zones],
    )


async def from_groups(
    groups: list[ZoneGroup], now: Callable[[], float], queries_for: Callable[[bytes], int] | None
) -> list[ZoneFigures]:
    """Without `queries_for`, no zone has a count of queries."""
    figures = []
    pace = Pace()
    for group in groups:
        for zones in chunks(group.zones):
            figures.append(_of_alike(zones, group.example, now(), queries_for))
            await pace.rest()
    return figures


def _of_alike(
    zones: list[ZoneState], example: ZoneStatus, now: float, queries_for: Callable[[bytes], int] | None
) -> ZoneFigures:
    stored = [zone.stored for zone in zones]
    headers = [one.header for one in stored]
    deadlines = [header.deadline if header else FOREVER for header in headers]
    signatures = [zone.signatures for zone in zones]
    shared_lists = {id(zone.config.primaries): zone.config.primaries for zone in zones}
    return ZoneFigures(
        names=[name_to_text(zone.origin) for zone in zones],
        primaries=set(map(str, {remote.address for remotes in shared_lists.values() for remote in remotes})),
        serving=[health.is_served(example)] * len(zones),
        current=[example.state == "current"] * len(zones),
        held=[why_held(zone) is not None for zone in zones],
        kept_back=[one.kept_back is not None for one in stored],
        serial=[header.serial if header else None for header in headers],
        records=[header.records if header else 0 for header in headers],
        expires_in=[None if end == FOREVER else end - now if end > now else 0.0 for end in deadlines],
        soa_expire=[header.soa_expire if header else None for header in headers],
        signatures_expire_in=[one.ends_at - now if one else None for one in signatures],
        signatures_running_out=[one.stage != "valid" if one else None for one in signatures],
        queries=[queries_for(zone.origin) for zone in zones] if queries_for else [None] * len(zones),
    )
