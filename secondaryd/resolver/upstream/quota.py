"""The bounds on sockets for queries. One zone's silent servers cannot take them all."""

import trio

from secondaryd.resolver.budget import Failure, OutOfTime
from secondaryd.wire.ede import EDE_OTHER

MAX_SOCKETS = 512
MAX_SOCKETS_PER_ZONE = 64
MAX_QUEUE_PER_ZONE = 2048


class SocketQuota:
    """A socket that comes free goes straight to the question that has waited longest."""

    def __init__(self) -> None:
        self._total = 0
        self._by_zone: dict[bytes, int] = {}  # A zone's count includes those of its questions that are in `_queue`.
        self._queue = trio.lowlevel.ParkingLot()
        self._zone_queues: dict[bytes, trio.lowlevel.ParkingLot] = {}

    def take(self, zone: bytes) -> bool:
        """If there is none, call `wait`."""
        used = self._by_zone.get(zone, 0)
        if used >= MAX_SOCKETS_PER_ZONE or self._total >= MAX_SOCKETS:
            return False
        self._by_zone[zone] = used + 1
        self._total += 1
        return True

    async def wait(self, zone: bytes, timeout: float) -> None:
        """Raises Failure."""
        with trio.move_on_after(timeout):
            await self._wait_in_zone(zone)
            try:
                if self._total < MAX_SOCKETS:
                    self._total += 1
                else:
                    await self._queue.park()
            except BaseException:
                self._release_in_zone(zone)
                raise
            return
        raise OutOfTime

    def release(self, zone: bytes) -> None:
        if self._total < MAX_SOCKETS or not self._queue.unpark():
            self._total -= 1
        self._release_in_zone(zone)

    async def _wait_in_zone(self, zone: bytes) -> None:
        used = self._by_zone.get(zone, 0)
        if used < MAX_SOCKETS_PER_ZONE:
            self._by_zone[zone] = used + 1
            return
        queue = self._zone_queues.setdefault(zone, trio.lowlevel.ParkingLot())
        if used + len(queue) >= MAX_QUEUE_PER_ZONE:
            raise Failure(EDE_OTHER, "too many questions are waiting for the zone's servers")
        await queue.park()

    def _release_in_zone(self, zone: bytes) -> None:
        if zone in self._zone_queues:
            if self._zone_queues[zone].unpark():
                return
            del self._zone_queues[zone]
        used = self._by_zone.pop(zone)
        if used > 1:
            self._by_zone[zone] = used - 1
