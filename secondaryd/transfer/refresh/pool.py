"""The connections to one primary, and the requests that wait for them."""

import math
from collections.abc import Awaitable, Callable
from typing import Protocol

import trio

from secondaryd.transfer.refresh.connection import PrimaryConnection, StreamRequest
from secondaryd.transfer.refresh.contact import Priority
from secondaryd.transfer.refresh.fair_queue import FairQueue
from secondaryd.transfer.refresh.faults import NoConnection, PossiblyBusy
from secondaryd.transfer.schedule import Spawn

LONGEST_BATCH = 8
QUICK_BATCH = 0.1
GATHERING = 0.005
CAUTION = 60.0  # How long we do without pipelining, reuse or half of the places, after that has failed
FAILED_TOGETHER = 64


class Quota(Protocol):
    """How many requests a pool may have under way."""

    def width(self) -> int:
        """The most, if no other primary has any."""

    def room(self, pool: "ConnectionPool") -> int:
        """How many more may start now."""

    def count(self, change: int) -> None: ...


class ConnectionPool:
    """Requests are pipelined only while there is a backlog and the primary gets through each batch quickly.

    So a slow primary gets a connection for each request. Zones whose last request failed share half of the places.
    A primary that turns requests away while over half of the places are in use gets only half for a while.
    """

    def __init__(
        self, connect: Callable[[], Awaitable[trio.abc.Stream]], quota: Quota, spawn: Spawn, hint: str
    ) -> None:
        self._connect, self._quota, self._spawn, self._hint = connect, quota, spawn, hint
        self._queue = FairQueue[StreamRequest]()
        self._sent_before: set[StreamRequest] = set()
        self.running: dict[StreamRequest, PrimaryConnection] = {}
        self._doubtful = 0
        self._connections: set[PrimaryConnection] = set()
        self._idle: list[PrimaryConnection] = []
        self._batch = 1
        self._allows_reuse: bool | None = None
        self._cautious_until = self._narrow_until = -math.inf
        self._sent_in_a_crowd: set[StreamRequest] = set()
        self._will_dispatch = False
        self._gathering = trio.CancelScope()

    def add(self, request: StreamRequest) -> None:
        self._queue.add(request, request.priority)
        self.dispatch_soon()

    def promote(self, request: StreamRequest, priority: Priority) -> None:
        if priority != request.priority and self._queue.discard(request):
            request.priority = priority
            self.add(request)

    def withdraw(self, request: StreamRequest) -> None:
        if connection := self.running.get(request):
            self._release(request)
            connection.abandon(request)
        else:
            self._queue.discard(request)
        self._sent_before.discard(request)

    def is_crowded(self) -> bool:
        return len(self._queue) > 0

    def is_busy(self) -> bool:
        return bool(self.running) or self.is_crowded()

    def retire_connections(self) -> None:
        """Those that are in use finish their requests."""
        self._connections.clear()
        while self._idle:
            self._idle.pop().close()

    def dispatch_soon(self) -> None:
        """At the loop's next turn, so that the places that come free together can go to one batch."""
        if not self._will_dispatch:
            self._will_dispatch = True
            self._spawn(self._dispatch)

    async def _dispatch(self) -> None:
        if self._awaits_a_batch():
            with trio.move_on_after(GATHERING) as self._gathering:
                await trio.sleep_forever()
        self._will_dispatch = False
        while batch := self._queue.take(self._room_for):
            if self._idle and not self._sent_before.intersection(batch):
                connection = self._idle.pop()
                connection.assign(batch[:])
                self._start(batch, connection)
                continue
            for request in batch:
                connection = PrimaryConnection(self, request, self._hint)
                self._connections.add(connection)
                self._start([request], connection)
                self._spawn(connection.run)

    def _awaits_a_batch(self) -> bool:
        """Places come free one by one. Filled as they do, they would never add up to a batch."""
        width = self._width()
        return len(self._queue) > width and 0 < width - len(self.running) < min(self._batch, width // 2)

    def _width(self) -> int:
        width = self._quota.width()
        is_narrow = self._narrow_until > -math.inf and trio.current_time() < self._narrow_until
        return (width + 1) // 2 if is_narrow else width

    def _room_for(self, priority: Priority) -> int:
        width = self._width()
        room = min(self._quota.room(self), width - len(self.running))
        if priority is Priority.DOUBTFUL:
            return min(1, room, (width + 1) // 2 - self._doubtful)
        return min(room, self._batch if len(self._queue) > width else 1)

    def _start(self, batch: list[StreamRequest], connection: PrimaryConnection) -> None:
        for request in batch:
            self.running[request] = connection
            self._doubtful += request.priority is Priority.DOUBTFUL
        self._quota.count(len(batch))
        if len(self.running) > (self._quota.width() + 1) // 2:
            self._sent_in_a_crowd.update(self.running)

    def _release(self, request: StreamRequest) -> None:
        del self.running[request]
        self._sent_in_a_crowd.discard(request)
        self._doubtful -= request.priority is Priority.DOUBTFUL
        self._quota.count(-1)
        if self._will_dispatch and not self._awaits_a_batch():
            self._gathering.cancel()
        self.dispatch_soon()

    # For its connections: see `connection.ConnectionOwner`

    async def connect(self) -> trio.abc.Stream:
        return await self._connect()

    def ended(self, request: StreamRequest, cause: Exception | None) -> None:
        if isinstance(cause, PossiblyBusy) and self._may_be_over_quota(request):
            if request in self._sent_in_a_crowd:
                self._narrow_until = trio.current_time() + CAUTION
            self._requeue(request)
            return
        self._release(request)
        self._sent_before.discard(request)
        if cause is None:
            request.finish()
            return
        request.fail(cause)
        if isinstance(cause, NoConnection) and not any(connection.is_open for connection in self._connections):
            self._fail_waiting(cause)

    def _may_be_over_quota(self, request: StreamRequest) -> bool:
        """BIND frees a transfer's place a moment after its last message, so it may turn one away even from the half."""
        if request in self._sent_in_a_crowd:
            return True
        is_first_try = request not in self._sent_before and request.priority is not Priority.DOUBTFUL
        return is_first_try and trio.current_time() < self._narrow_until

    def _requeue(self, request: StreamRequest) -> None:
        self._release(request)
        self._sent_before.add(request)
        self._queue.add(request, request.priority, first=True)

    def _fail_waiting(self, cause: NoConnection) -> None:
        """They would each wait for a connection in vain, and the last would learn of it hours later."""
        for _ in range(FAILED_TOGETHER):
            for request in self._queue.take(lambda _: 1):
                self._sent_before.discard(request)
                request.fail(cause)

    def send_again(self, request: StreamRequest, *, was_pipelined: bool) -> None:
        """It goes alone on a new connection, where any silence is its own."""
        self._requeue(request)
        if was_pipelined or not self._allows_reuse:
            self._batch, self._cautious_until = 1, trio.current_time() + CAUTION
            self._allows_reuse = bool(self._allows_reuse)

    def became_idle(self, connection: PrimaryConnection, seconds: float) -> None:
        is_cautious = trio.current_time() < self._cautious_until
        if connection.is_reused:
            self._allows_reuse = True
            quick = seconds < QUICK_BATCH and not is_cautious
            self._batch = min(LONGEST_BATCH, 2 * self._batch) if quick else max(1, self._batch // 2)
        if connection not in self._connections or (self._allows_reuse is False and is_cautious):
            connection.close()
        else:
            self._idle.append(connection)

    def closed(self, connection: PrimaryConnection) -> None:
        self._connections.discard(connection)
        if connection in self._idle:
            self._idle.remove(connection)
