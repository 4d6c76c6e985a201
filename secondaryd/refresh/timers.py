"""When to ask a primary again, and which of its replies sets the timer. Times are on the store's clock."""

from secondaryd.config.zones import Zone
from secondaryd.peers.serials import SerialReply
from secondaryd.runtime.backoff import JITTER, backed_off, with_jitter
from secondaryd.wire.record import Soa

SHORTEST_WAIT = 0.25
FIRST_RETRY = 1.0
RETRY_WITHOUT_SOA = 60
LAST_TRY = 0.5  # So long before the deadline, even a primary that keeps failing is asked once more.
FREE_MISSES = 2  # After this many fruitless attempts in a row, NOTIFY no longer brings the next one at once.
HEAD_START = 0.2  # Of the notifier, or the first primary, over the others
LONGEST_YIELD = 10.0  # Of an attempt that can only confirm what a busy primary brings
YIELD_STEP = 2.5
AMPLE_TIME = 60.0  # A zone with less time left puts off no attempt.
PATIENCE = 1.5  # With a transfer that brings nothing, before another primary's starts beside it
STEADY_RATE = 256 << 10  # Bytes a second. A transfer that keeps this up is left to itself.


def after_transfer(deadline: float | None, granted: float, reply: SerialReply, *, require_option: bool) -> float:
    """A primary that may not renew without the option can start a zone's first timer, but never add to one."""
    if require_option and reply.offered is None and deadline is not None:
        return min(deadline, granted)
    return granted


def with_timer_from(transferred: SerialReply, asked: SerialReply) -> SerialReply:
    """Some servers give the expire timer only with an SOA reply.

    If that reply was for another serial, it still shows how long the server may serve the zone, and we take no more.
    """
    if transferred.offered is not None or asked.offered is None:
        return transferred
    return asked._replace(serial=transferred.serial, fleet=transferred.fleet)


def patience(failed_transfers: int) -> float:
    return HEAD_START if failed_transfers else PATIENCE


def more_patience(until: float, received: int, now: float) -> float:
    """A transfer that makes progress delays a second one, by at most 6 s. So one that then stalls is noticed."""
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
    return max(SHORTEST_WAIT, with_jitter(interval, chance))


def shortest_after_failure(gap: float, time_left: float) -> float:
    """A failing primary is asked at most once in `gap`, except for one last try just before the deadline."""
    gap *= 1 - JITTER
    return min(gap, time_left - LAST_TRY) if time_left > LAST_TRY + SHORTEST_WAIT else gap
