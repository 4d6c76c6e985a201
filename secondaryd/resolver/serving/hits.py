"""The loop that answers datagrams from cached responses."""

import select
from time import monotonic

from secondaryd.net.batch import Batch, Route
from secondaryd.net.prefixes import Prefixes
from secondaryd.resolver.serving.response_cache import ResolverResponseCache


class HitLoop:
    """`batches` are by descriptor, and `poller` watches those. What it cannot answer it leaves in `misses`."""

    def __init__(self, responses: ResolverResponseCache, poller: select.epoll, batches: dict[int, Batch]) -> None:
        self._responses = responses
        self._poll = poller.poll
        self._batches = batches

    def serve(self, now: float, linger: float, allowed: Prefixes, misses: list[tuple[int, bytes, Route, bool]]) -> int:
        """Answer what is waiting, and what comes in `linger` seconds or until a miss. Return how many came."""
        count = 0
        started = monotonic()
        elapsed = 0.0
        while True:
            for fd, _ in self._poll(0.001 if linger else 0, 16):
                count += self._answer(fd, now + elapsed, allowed, misses)
            elapsed = monotonic() - started
            if misses or elapsed >= linger:
                return count

    def _answer(self, fd: int, now: float, allowed: Prefixes, misses: list[tuple[int, bytes, Route, bool]]) -> int:
        batch = self._batches[fd]
        count = batch.receive()
        for index in range(count):
            packet = batch.packet(index)
            is_allowed = allowed.contains(batch.source(index))
            response = self._responses.find(packet, now, True) if is_allowed else None
            if response is None:
                misses.append((fd, packet, batch.route(index), is_allowed))
            else:
                batch.reply(index, response, len(response))
        batch.flush()
        return count
