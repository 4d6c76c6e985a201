"""A bound on how many tasks do something at once."""

import trio


class Slots:
    """An async context manager, first come first served. `size` may be changed.

    Unlike trio's limiters it takes a free slot without a turn of the loop, which counts when zones are many.
    """

    __slots__ = ("_queue", "size", "taken")

    def __init__(self, size: int) -> None:
        self.size, self.taken = size, 0
        self._queue = trio.lowlevel.ParkingLot()

    @property
    def is_wanted(self) -> bool:
        return len(self._queue) > 0

    async def __aenter__(self) -> None:
        if self.taken < self.size and not self._queue:
            self.taken += 1
        else:
            await self._queue.park()

    async def __aexit__(self, *_: object) -> None:
        self.taken -= 1
        while self._queue and self.taken < self.size:
            self.taken += len(self._queue.unpark())
