"""The dynamic updates that are on their way to one primary."""

import trio

from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.link import Link

MAX_WAITING = 2000
MAX_WAITING_BYTES = 8 << 20
LONGEST_WAIT = 30.0  # By then the client has given up, and the update could undo a later one.


class UpdateQueue:
    """Some are sent at once, and the others wait in the order in which they came.

    If the primary lets one time out and answers no other meanwhile, those that wait are free to try another primary.
    """

    def __init__(self) -> None:
        self._places = trio.CapacityLimiter(1)
        self._waiting: set[trio.CancelScope] = set()
        self._waiting_bytes = 0
        self._replies = 0

    async def forward(self, update: bytes, via: Link, at_once: int) -> bytes:
        """The primary's reply. Raises ExchangeError."""
        self._places.total_tokens = at_once
        await self._take_place(len(update))
        replies_before = self._replies
        overdue_at = trio.current_time() + via.timeout
        try:
            reply = await via.relay(update)
        except ExchangeError:
            if self._replies == replies_before and trio.current_time() >= overdue_at:
                for scope in self._waiting:
                    scope.cancel()
            raise
        finally:
            self._places.release()
        self._replies += 1
        return reply

    async def _take_place(self, size: int) -> None:
        if self._places.available_tokens > 0:
            self._places.acquire_nowait()
            return
        if len(self._waiting) >= MAX_WAITING or self._waiting_bytes + size > MAX_WAITING_BYTES:
            raise ExchangeError("too many updates are waiting for it")
        with trio.move_on_after(LONGEST_WAIT) as scope:
            self._waiting.add(scope)
            self._waiting_bytes += size
            try:
                await self._places.acquire()
            finally:
                self._waiting.remove(scope)
                self._waiting_bytes -= size
        if scope.cancelled_caught:
            raise ExchangeError("it has not answered the updates that came before this one")
