"""The connections to one peer, and the requests that wait for them."""

import math
from collections.abc import Callable
from itertools import groupby, islice
from operator import attrgetter

import trio

from secondaryd.errors import SecondarydError
from secondaryd.peers.connection import PeerConnection, StreamRequest
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.fair_queue import FairQueue, Priority
from secondaryd.peers.faults import NoConnection, PossiblyBusy
from secondaryd.peers.quota import Quota
from secondaryd.peers.route import Route
from secondaryd.runtime.background import Spawn

LONGEST_BATCH = 8
QUICK_BATCH = 0.1
GATHERING = 0.005
CAUTION = 60.0  # How long we do without pipelining, reuse or half of the places, after that has failed
FAILED_TOGETHER = 64


class ConnectionPool:
    """Requests are pipelined only while there is a backlog and the peer gets through each batch quickly.

    A route that is not known to work gets one connection at a time, so that a dead one cannot take every place.
    A slow peer gets a connection for each request. Zones whose last request failed share half of the places.
    A peer that turns requests away while over half of the places are in use gets only half for a while.
    """

    def __init__(self, dialer: Dialer, timeout: Callable[[], float], quota: Quota, spawn: Spawn) -> None:
        self._dialer = dialer
        self._timeout = timeout
        self._quota = quota
        self._spawn = spawn
        self._queue = FairQueue[StreamRequest]()
        self._sent_before: set[StreamRequest] = set()
        self._running: dict[StreamRequest, PeerConnection] = {}
        self._doubtful = 0
        self._connections: set[PeerConnection] = set()
        self._idle: list[PeerConnection] = []
        self._reached: set[Route] = set()  # The routes whose last connection opened
        self._parked: dict[Route, dict[StreamRequest, None]] = {}  # Behind the one try on any other route
        self._batch = 1
        self._allows_reuse: bool | None = None
        self._cautious_until = self._narrow_until = -math.inf
        self._sent_above_half_quota: set[StreamRequest] = set()
        self._will_dispatch = False
        self._gathering = trio.CancelScope()

    def add(self, request: StreamRequest) -> None:
        self._queue.add(request, request.priority)
        self.dispatch_soon()

    def promote(self, request: StreamRequest, priority: Priority) -> None:
        if request in self._parked.get(request.route, ()):
            request.priority = priority
        elif priority != request.priority and self._queue.discard(request):
            request.priority = priority
            self.add(request)

    def withdraw(self, request: StreamRequest) -> None:
        if connection := self._running.get(request):
            self._release(request)
            connection.abandon(request)
        else:
            self._queue.discard(request)
            self._parked.get(request.route, {}).pop(request, None)
        self._sent_before.discard(request)

    def is_crowded(self) -> bool:
        return len(self._queue) > 0

    def under_way(self) -> int:
        return len(self._running)

    def start_afresh(self) -> None:
        """Use no present connection again, once its requests have ended. An idle peer is also tried anew."""
        self._connections.clear()
        self._reached.clear()
        while self._idle:
            self._idle.pop().close()
        if self.is_crowded():
            self.dispatch_soon()
        elif not self._running:
            self._batch = 1
            self._allows_reuse = None
            self._cautious_until = self._narrow_until = -math.inf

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
        while taken := self._queue.take(self._room_for):
            for route, batch in groupby(taken, attrgetter("route")):
                self._send(route, list(batch))

    def _send(self, route: Route, batch: list[StreamRequest]) -> None:
        connection = next((one for one in reversed(self._idle) if one.route == route), None)
        if connection and self._sent_before.isdisjoint(batch):
            self._idle.remove(connection)
            connection.assign(batch[:])
            self._start(batch, connection)
            return
        for request in batch:
            if route not in self._reached:
                if route in self._parked:
                    self._parked[route][request] = None
                    continue
                self._parked[route] = {}
            if self._idle and len(self._connections) >= self._quota.width():  # Many routes bring no more connections.
                self._close(self._idle.pop(0))
            self._open_for(request)

    def _open_for(self, request: StreamRequest) -> None:
        connection = PeerConnection(self, request)
        self._connections.add(connection)
        self._start([request], connection)
        self._spawn(connection.run)

    def _close(self, connection: PeerConnection) -> None:
        self._connections.discard(connection)
        connection.close()

    def _awaits_a_batch(self) -> bool:
        """Places come free one by one. Filled as they do, they would never add up to a batch."""
        width = self._width()
        return len(self._queue) > width and 0 < width - len(self._running) < min(self._batch, width // 2)

    def _width(self) -> int:
        width = self._quota.width()
        is_narrow = self._narrow_until > -math.inf and trio.current_time() < self._narrow_until
        return (width + 1) // 2 if is_narrow else width

    def _room_for(self, priority: Priority) -> int:
        width = self._width()
        room = min(self._quota.room(self), width - len(self._running))
        if priority is Priority.DOUBTFUL:
            return min(1, room, (width + 1) // 2 - self._doubtful)
        return min(room, self._batch if len(self._queue) > width else 1)

    def _start(self, batch: list[StreamRequest], connection: PeerConnection) -> None:
        for request in batch:
            self._running[request] = connection
            self._doubtful += request.priority is Priority.DOUBTFUL
        self._quota.count(len(batch))
        if len(self._running) > (self._quota.width() + 1) // 2:
            self._sent_above_half_quota.update(self._running)

    def _release(self, request: StreamRequest) -> None:
        del self._running[request]
        self._sent_above_half_quota.discard(request)
        self._doubtful -= request.priority is Priority.DOUBTFUL
        self._quota.count(-1)
        if self._will_dispatch and not self._awaits_a_batch():
            self._gathering.cancel()
        self.dispatch_soon()

    # For its connections: see `connection.ConnectionOwner`

    async def connect(self, route: Route) -> trio.abc.Stream:
        try:
            stream = await self._dialer.connect(route, self._timeout())
        except SecondarydError as error:
            self._reached.discard(route)
            self._fail_parked(route, NoConnection.like(error))
            raise
        except BaseException:
            self._unpark(route)
            raise
        self._reached.add(route)
        self._unpark(route)
        return stream

    def _unpark(self, route: Route) -> None:
        for request in reversed(self._parked.pop(route, {})):
            self._queue.add(request, request.priority, first=True)
        self.dispatch_soon()

    def _fail_parked(self, route: Route, cause: NoConnection) -> None:
        """They would each wait for a connection in vain, and the last would learn of it hours later.

        Of very many, only some fail now. The rest wait for one more try.
        """
        parked = self._parked.get(route, {})
        for request in list(islice(parked, FAILED_TOGETHER)):
            if request in parked:
                del parked[request]
                self._sent_before.discard(request)
                request.fail(cause)
        if parked:
            request = next(iter(parked))
            del parked[request]
            self._open_for(request)
        else:
            self._parked.pop(route, None)

    def ended(self, request: StreamRequest, cause: SecondarydError | None) -> None:
        if isinstance(cause, PossiblyBusy) and self._may_be_over_quota(request):
            if request in self._sent_above_half_quota:
                self._narrow_until = trio.current_time() + CAUTION
            self._requeue(request)
            return
        self._release(request)
        self._sent_before.discard(request)
        if cause is None:
            request.finish()
            return
        request.fail(cause)

    def _may_be_over_quota(self, request: StreamRequest) -> bool:
        """BIND frees a transfer's place a moment after its last message, so it may turn one away even from the half."""
        if request in self._sent_above_half_quota:
            return True
        is_first_try = request not in self._sent_before and request.priority is not Priority.DOUBTFUL
        return is_first_try and trio.current_time() < self._narrow_until

    def _requeue(self, request: StreamRequest) -> None:
        self._release(request)
        self._sent_before.add(request)
        self._queue.add(request, request.priority, first=True)

    def send_again(self, request: StreamRequest, *, was_pipelined: bool) -> None:
        """It goes alone on a new connection, where any silence is its own."""
        self._requeue(request)
        if was_pipelined or not self._allows_reuse:
            self._batch, self._cautious_until = 1, trio.current_time() + CAUTION
            self._allows_reuse = bool(self._allows_reuse)

    def _adjust_batch(self, waited: float | None) -> None:
        """What counts is how long requests wait behind each other, and not how far away or busy the peer is."""
        now = trio.current_time()
        if now < self._cautious_until:
            self._batch = 1
        elif waited is None:
            self._batch = max(self._batch, 2)
        elif waited < QUICK_BATCH:
            self._batch = min(LONGEST_BATCH, 2 * self._batch)
        else:
            self._batch = max(1, self._batch // 2)
            if self._batch == 1:
                self._cautious_until = now + CAUTION

    def became_idle(self, connection: PeerConnection, waited: float | None) -> None:
        is_cautious = trio.current_time() < self._cautious_until
        if connection.is_reused:
            self._allows_reuse = True
            self._adjust_batch(waited)
        if connection not in self._connections or (self._allows_reuse is False and is_cautious):
            connection.close()
        else:
            self._idle.append(connection)

    def closed(self, connection: PeerConnection) -> None:
        self._connections.discard(connection)
        if connection in self._idle:
            self._idle.remove(connection)
