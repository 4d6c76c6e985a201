"""Each primary over all its zones: how many list it, and what is at stake while it answers nothing."""

from collections.abc import Callable, Mapping

from secondaryd.net.address import Endpoint
from secondaryd.refresh.outages import Outage
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.status import PrimaryTotals
from secondaryd.totals import Totals
from secondaryd.zones.state import ZoneState


async def primaries_of(
    zones: list[ZoneState], totals: Totals, outages: Mapping[Endpoint, Outage], now: Callable[[], float]
) -> list[PrimaryTotals]:
    """Those that have totals or are silent, in the order of their addresses."""
    outages = dict(outages)
    found = {one: _with_totals(one, totals) for one in totals.subjects()}
    for address, outage in outages.items():
        primary = found.setdefault(str(address), _with_totals(str(address), totals))
        primary.silent_for = now() - outage.since
        primary.silence = str(outage.fault)
    silent = set(map(str, outages))
    pace = Pace()
    for chunk in chunks(zones):
        alike: dict[int, list[ZoneState]] = {}
        for zone in chunk:
            alike.setdefault(id(zone.config.primaries), []).append(zone)
        for members in alike.values():
            _count(members, found, silent, now())
        await pace.rest()
    for primary in found.values():
        if not primary.zones:  # It is no longer asked.
            primary.silent_for = None
            primary.silence = None
    return [found[address] for address in sorted(found)]


def _with_totals(address: str, totals: Totals) -> PrimaryTotals:
    counts = totals.of(address)
    return PrimaryTotals(address=address, transfers=counts["transfers"], failures=counts["failures"], zones=0)


def _count(zones: list[ZoneState], found: Mapping[str, PrimaryTotals], silent: set[str], now: float) -> None:
    """The zones have the same primaries."""
    addresses = {str(remote.address) for remote in zones[0].config.primaries}
    others = addresses - silent
    cut_off = []
    if others != addresses:
        cut_off = [zone for zone in zones if others.issubset(zone.source.condition.failing)]
    least_left = min((left for zone in cut_off if (left := zone.time_left(now)) > 0), default=None)
    for address in filter(found.__contains__, addresses):
        primary = found[address]
        primary.zones = (primary.zones or 0) + len(zones)
        if address in silent:
            primary.cut_off += len(cut_off)
            primary.first_expiry_in = min(filter(None, [primary.first_expiry_in, least_left]), default=None)
