"""Response rate limiting for the refusals that the main process sends over UDP."""

from collections.abc import Iterator

from secondaryd.answer.codes import COUNT_LIMITED
from secondaryd.answer.ratelimit import RateLimiter
from secondaryd.net.hosts import pack_ip
from secondaryd.wire.constants import NOTAUTH, TC
from secondaryd.wire.message import Message

_KIND = NOTAUTH << 16  # Workers give no such response, so these have a count of their own.


class Throttle:
    """Counts all refusals to one network together, whatever they are about."""

    def __init__(self, limiter: RateLimiter, counters: memoryview) -> None:
        self._limiter, self._counters = limiter, counters

    def pass_on(self, refusal: Message, wire: bytes, ip: str, now: float) -> Iterator[bytes]:
        """Yield `wire`, the finished refusal. Past the rate, yield a truncated copy or nothing."""
        if self._limiter.allows(pack_ip(ip), _KIND, b"", 0, int(now)):
            yield wire
            return
        self._counters[COUNT_LIMITED] += 1
        if self._limiter.slips:
            refusal.flags |= TC
            yield refusal.to_wire()
