"""The rules for the expire timer (RFC 7314) and for when to ask again. Times are on the store's clock."""

from typing import NamedTuple

SHORTEST_WAIT = 0.25
FIRST_RETRY = 1.0
RETRY_WITHOUT_SOA = 60
JITTER = 0.1
LAST_MOMENTS = 2.0


class SerialReply(NamedTuple):
    """A primary vouching for a serial: when we asked, and the EXPIRE option's value if it gave one."""

    serial: int
    asked_at: float
    offered: int | None


def granted(word: SerialReply, soa_expire: int) -> float:
    """RFC 7314 §4. Counted from the question, so that a loop of secondaries gains no time."""
    return word.asked_at + (soa_expire if word.offered is None else min(word.offered, soa_expire))


def renewed(deadline: float, word: SerialReply, soa_expire: int, *, require_option: bool) -> float:
    """After word that our serial is still current."""
    if require_option and word.offered is None:
        return deadline
    return max(deadline, granted(word, soa_expire))


def after_transfer(deadline: float | None, word: SerialReply, soa_expire: int, *, require_option: bool) -> float:
    """A primary that may not renew without the option can start a zone's first timer, but never add to one."""
    if require_option and word.offered is None and deadline is not None:
        return min(deadline, granted(word, soa_expire))
    return granted(word, soa_expire)


def backed_off(failures: int, longest: float) -> float:
    """The wait after some failures in a row: it doubles until it reaches `longest`."""
    return min(longest, FIRST_RETRY * (1 << min(failures - 1, 30)))


def wait(interval: float, time_left: float, soa_expire: int, chance: float) -> float:
    """How long until the next attempt: `interval`, less jitter, or sooner if the deadline is near.

    The share of the time left that may pass shrinks as that does. With a fixed share, each hop of a chain would
    hold only that share of the time of the hop before, and the end of a long chain would expire.
    """
    if time_left > 0:
        share = max(1 / 8, time_left / (2 * max(soa_expire, time_left)))
        interval = min(interval, time_left * share)
    return max(SHORTEST_WAIT, interval * (1 - JITTER * chance))


def may_hand_out(time_left: float, soa_expire: int, *, asks_for_timer: bool) -> bool:
    """A secondary that does not ask would start a whole new interval from a zone that is about to die.

    BIND 9.18 does just that: it expires a moment before its upstream, and transfers again. A zone with a
    very short life has shorter last moments, or it could never be handed out.
    """
    return time_left > (0 if asks_for_timer else LAST_MOMENTS if soa_expire >= 2 * LAST_MOMENTS else soa_expire / 3)
