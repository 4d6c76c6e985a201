"""The expire timer (RFC 7314). Every deadline that a zone is given comes from here. Times are on the store's clock."""

from secondaryd.config.zones import Zone
from secondaryd.store.header import FOREVER, Header

LAST_MOMENTS = 2.0


def lifetime(config: Zone, soa_expire: int) -> float:
    """For how long a primary's word keeps the zone alive."""
    return max(soa_expire, config.min_expire)


def granted(config: Zone, soa_expire: int, asked_at: float, offered: int | None) -> float:
    """RFC 7314 §4. Counted from the question, so that a loop of secondaries gains no time.

    For the same reason `min_expire` lengthens only a whole interval, never the remainder that a secondary reports.
    """
    if offered is None or offered >= soa_expire:
        return asked_at + lifetime(config, soa_expire)
    return asked_at + offered


def seeded(config: Zone, soa_expire: int, written_at: float) -> float:
    """A seed file counts as vouched for when it was last written."""
    return written_at + lifetime(config, soa_expire)


def carried_over(config: Zone, soa_expire: int, base: Header, since: float) -> float:
    """For a version that the operator puts in the place of `base`: its deadline, unless the new life is shorter."""
    if base.deadline == FOREVER:
        return FOREVER
    return min(base.deadline, since + lifetime(config, soa_expire))


def restored(config: Zone, soa_expire: int, base: Header, had: float | None, now: float) -> float:
    """For an earlier version that is put back. It gets the deadline that it `had`, if that is known and still ahead."""
    if had is None or had <= now or FOREVER in (had, base.deadline):
        return carried_over(config, soa_expire, base, now)
    return had


def accepted(config: Zone, soa_expire: int, base: Header, came_with: float) -> float:
    """For a version that was kept back. Only a zone that has a file can live for ever."""
    carried = carried_over(config, soa_expire, base, base.confirmed_at)
    if came_with == FOREVER and not config.is_primary:
        return carried
    return max(came_with, carried)


def ageing(config: Zone, header: Header, since: float) -> Header:
    """The header of a zone that was read from a file, once it has become a secondary zone."""
    return header.replace(deadline=since + lifetime(config, header.soa_expire), confirmed_at=since)


def may_hand_out(time_left: float, soa_expire: int, *, asks_for_timer: bool) -> bool:
    """A secondary that does not ask would start a whole new interval from a zone that is about to die.

    BIND 9.18 does just that: it expires a moment before its upstream, and transfers again. A zone with a
    very short life has shorter last moments, or it could never be handed out.
    """
    if asks_for_timer:
        return time_left > 0
    if soa_expire < 2 * LAST_MOMENTS:
        return time_left > soa_expire / 3
    return time_left > LAST_MOMENTS
