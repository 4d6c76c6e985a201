"""The loop that answers datagrams from finished responses."""

import select
from time import monotonic

from secondaryd.net.batch import Batch, Route
from secondaryd.net.prefixes import Prefixes
from secondaryd.resolver.serving.response_cache import FinishedCache


class Hits:
    """`batches` are by descriptor, and `poller` watches those. What it cannot answer it leaves in `misses`."""

    def __init__(self, finished: FinishedCache, poller: select.epoll, batches: dict[int, Batch]) -> None:
        self.allowed = Prefixes(())
        self.misses: list[tuple[int, bytes, Route]] = []
        self._finished = finished
        self._poll = poller.poll
        self._batches = batches

    def serve(self, now: float, linger: float) -> int:
        """Answer what is waiting, and what comes in `linger` seconds or until a miss. Return how many came."""
        count = 0
        started = monotonic()
        elapsed = 0.0
        while True:
            for fd, _ in self._poll(0.001 if linger else 0, 16):
                count += self._answer(fd, now + elapsed)
            elapsed = monotonic() - started
            if self.misses or elapsed >= linger:
                return count

    def _answer(self, fd: int, now: float) -> int:
        batch = self._batches[fd]
        count = batch.receive()
        for index in range(count):
            packet = batch.packet(index)
            response = self._finished.find(packet, now, True) if self.allowed.contains(batch.source(index)) else None
            if response is None:
                self.misses.append((fd, packet, batch.route(index)))
            else:
                batch.reply(index, response, len(response))
        batch.flush()
        return count
