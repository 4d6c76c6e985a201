"""A bound on how many tasks do something at once."""

import trio


class Slots:
    """An async context manager, first come first served.

    Unlike trio's limiters it takes a free slot without a turn of the loop, which counts when zones are many.
    """

    __slots__ = ("_free", "_queue")

    def __init__(self, size: int) -> None:
        self._free = size
        self._queue = trio.lowlevel.ParkingLot()

    async def __aenter__(self) -> None:
        if self._free:
            self._free -= 1
        else:
            await self._queue.park()

    async def __aexit__(self, *_: object) -> None:
        if not self._queue.unpark():  # Otherwise the slot goes straight to the task that has waited longest.
            self._free += 1
