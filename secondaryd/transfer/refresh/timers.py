"""The rules for the expire timer (RFC 7314) and for when to ask again. Times are on the store's clock."""

from typing import NamedTuple

from secondaryd.config.zones import Zone
from secondaryd.runtime.backoff import backed_off
from secondaryd.wire.record import Soa

SHORTEST_WAIT = 0.25
FIRST_RETRY = 1.0
RETRY_WITHOUT_SOA = 60
JITTER = 0.1
LAST_MOMENTS = 2.0
LAST_TRY = 0.5  # So long before the deadline, even a primary that keeps failing is asked once more.
FREE_MISSES = 2  # After this many fruitless attempts in a row, NOTIFY no longer brings the next one at once.
HEAD_START = 0.2  # Of the notifier, or the first primary, over the others
PATIENCE = 1.5  # With a transfer that brings nothing, before another primary's starts beside it
STEADY_RATE = 256 << 10  # Bytes a second. A transfer that keeps this up is left to itself.


class SerialReply(NamedTuple):
    """A primary vouching for a serial: when we asked, and the EXPIRE option's value if it gave one."""

    serial: int
    asked_at: float
    offered: int | None


def granted(reply: SerialReply, soa_expire: int, min_expire: float = 0) -> float:
    """RFC 7314 §4. Counted from the question, so that a loop of secondaries gains no time.

    For the same reason `min_expire` lengthens only a whole interval, never the remainder that a secondary reports.
    """
    is_whole = reply.offered is None or reply.offered >= soa_expire
    return reply.asked_at + (max(soa_expire, min_expire) if is_whole else reply.offered or 0)


def after_transfer(
    deadline: float | None, reply: SerialReply, soa_expire: int, min_expire: float = 0, *, require_option: bool
) -> float:
    """A primary that may not renew without the option can start a zone's first timer, but never add to one."""
    if require_option and reply.offered is None and deadline is not None:
        return min(deadline, granted(reply, soa_expire, min_expire))
    return granted(reply, soa_expire, min_expire)


def with_timer_from(transferred: SerialReply, asked: SerialReply) -> SerialReply:
    """Some servers give the expire timer only with an SOA reply.

    If that reply was for another serial, it still shows how long the server may serve the zone, and we take no more.
    """
    if transferred.offered is not None or asked.offered is None:
        return transferred
    return asked._replace(serial=transferred.serial)


def patience(failed_transfers: int) -> float:
    return HEAD_START if failed_transfers else PATIENCE


def more_patience(until: float, received: int, now: float) -> float:
    """Bytes buy time, but only so far ahead, so that a transfer that stalls after a quick start is noticed."""
    return min(until + received / STEADY_RATE, now + 4 * PATIENCE)


def interval(config: Zone, soa: Soa | None, misses: int) -> float:
    """Between attempts: SOA refresh, or after misses a wait that doubles up to SOA retry."""
    if soa and not misses:
        return max(config.min_refresh, min(soa.refresh, config.max_refresh))
    longest = min(min(soa.retry, max(soa.refresh, config.min_refresh)) if soa else RETRY_WITHOUT_SOA, config.max_retry)
    return max(config.min_retry, backed_off(misses, FIRST_RETRY, longest))


def wait(interval: float, time_left: float, soa_expire: int, chance: float) -> float:
    """How long until the next attempt: `interval`, less jitter, or sooner if the deadline is near.

    The share of the time left that may pass shrinks as that does. With a fixed share, each hop of a chain would
    hold only that share of the time of the hop before, and the end of a long chain would expire.
    """
    if time_left > 0:
        share = max(1 / 8, time_left / (2 * max(soa_expire, time_left)))
        interval = min(interval, time_left * share)
    return max(SHORTEST_WAIT, interval * (1 - JITTER * chance))


def shortest_after_failure(gap: float, time_left: float) -> float:
    """A failing primary is asked at most once in `gap`, except for one last try just before the deadline."""
    gap *= 1 - JITTER
    return min(gap, time_left - LAST_TRY) if time_left > LAST_TRY + SHORTEST_WAIT else gap


def may_hand_out(time_left: float, soa_expire: int, *, asks_for_timer: bool) -> bool:
    """A secondary that does not ask would start a whole new interval from a zone that is about to die.

    BIND 9.18 does just that: it expires a moment before its upstream, and transfers again. A zone with a
    very short life has shorter last moments, or it could never be handed out.
    """
    return time_left > (0 if asks_for_timer else LAST_MOMENTS if soa_expire >= 2 * LAST_MOMENTS else soa_expire / 3)
