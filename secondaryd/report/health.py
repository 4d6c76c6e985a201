"""One judgement of what is wrong, for `status`, the status page and the metrics."""

from enum import IntEnum

from secondaryd.status import CacheStatus, NotifiedServer, Status, ZoneStatus

_START_UP = 10
LOW_TIME = 1 / 4  # Of SOA expire


class Health(IntEnum):
    """The values are the exit codes that monitoring plugins use."""

    OK = 0
    WARNING = 1
    CRITICAL = 2


def is_served(zone: ZoneStatus) -> bool:
    return zone.state in ("current", "retrying")


def is_running_out(zone: ZoneStatus) -> bool:
    """Refreshes can all succeed and still bring no time, if the upstream is a secondary that has lost its primary."""
    return is_served(zone) and zone.expires_in is not None and zone.expires_in < (zone.soa_expire or 0) * LOW_TIME


def is_cut_off(zone: ZoneStatus) -> bool:
    """Whether no primary can renew it, though its own turn to ask them may be yet to come."""
    silent = [primary.silent_for is not None for primary in zone.primaries]
    return any(silent) and all(is_silent or one.error for is_silent, one in zip(silent, zone.primaries, strict=True))


def of_cache(cache: CacheStatus) -> Health:
    """A backlog alone is normal: it is how every change begins."""
    return Health.WARNING if cache.unsupported or cache.check_failed or (cache.error and cache.backlog) else Health.OK


def of_downstream(server: NotifiedServer) -> Health:
    """It is another server's trouble, so it changes the exit code only of `status --downstreams`."""
    return Health.WARNING if server.overdue else Health.OK


def of_zone(zone: ZoneStatus) -> Health:
    if zone.state in ("expired", "failed"):
        return Health.CRITICAL
    if (zone.state != "current" and not zone.updating) or is_running_out(zone):
        return Health.WARNING
    if zone.overdue_for is not None or is_cut_off(zone):
        return Health.WARNING
    return max(map(of_cache, zone.caches), default=Health.OK)


def as_shown(zone: ZoneStatus) -> Health:
    """On the page, signatures that are running out are trouble too. They do not change an exit code."""
    return max(of_zone(zone), Health.WARNING if zone.signatures_running_out else Health.OK)


def lacks_workers(status: Status) -> bool:
    """The main process can be well, and every zone current, while nothing answers queries."""
    return bool(status.listen) and not status.workers and status.uptime > _START_UP


def lacks_resolver(status: Status) -> bool:
    return bool(status.resolver and not status.resolver.responding) and status.uptime > _START_UP


def of_daemon(status: Status) -> Health:
    if lacks_workers(status) or lacks_resolver(status) or status.unusable_added_zones:
        return Health.CRITICAL
    listening = Health.WARNING if status.addresses_not_up else Health.OK
    if status.xdp and any(interface.error for interface in status.xdp.interfaces):
        listening = Health.WARNING
    storing = Health.WARNING if status.store_fault else Health.OK
    return max([listening, storing, *map(of_zone, status.zones), *map(of_cache, status.caches)])


def urgency(zone: ZoneStatus) -> tuple[int, float, bool, bool, str]:
    """The worst first, and among those the soonest to expire; then overdue signers, transfers and names."""
    health = of_zone(zone)
    left = zone.expires_in if health and zone.expires_in is not None else float("inf")
    return -health, left, not zone.signatures_running_out, zone.transfer is None, zone.name


def problems_first(zones: list[ZoneStatus]) -> list[ZoneStatus]:
    return sorted(zones, key=urgency)
