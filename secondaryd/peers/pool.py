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
from secondaryd.peers.pipelining import CAUTION, KnownPipelining, Pipelining
from secondaryd.peers.quota import Quota
from secondaryd.peers.route import Route
from secondaryd.runtime.background import Spawn

FAILED_TOGETHER = 64


class ConnectionPool:
    """`Pipelining` says how many requests share a connection.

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
        self._pipelining = Pipelining()
        self._narrow_until = -math.inf
        self._sent_above_half_quota: set[StreamRequest] = set()
        self._will_dispatch = False
        self._gathering = trio.CancelScope()

    def add(self, request: StreamRequest) -> None:
        """A lone request leaves at once, if a connection is idle. Its outcome is never reported before this returns."""
        self._queue.add(request, request.priority)
        if self._running or self._will_dispatch:
            self.dispatch_soon()
            return
        self._send_waiting()
        if connection := self._running.get(request):
            connection.begin_batch()

    def note_software(self, *, is_secondaryd: bool) -> None:
        """What the peer's last reply has shown. Other software may take a secondaryd's place."""
        if is_secondaryd != self._pipelining.is_known_to_work:
            self._pipelining = KnownPipelining() if is_secondaryd else Pipelining()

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

    def reads_every_request(self) -> bool:
        return self._pipelining.is_known_to_work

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
            self._pipelining = Pipelining()
            self._narrow_until = -math.inf

    def dispatch_soon(self) -> None:
        """At the loop's next turn, so that the places that come free together can go to one batch."""
        if not self._will_dispatch and len(self._queue):
            self._will_dispatch = True
            self._spawn(self._dispatch)

    async def _dispatch(self) -> None:
        if self._awaits_a_batch():
            with trio.move_on_after(self._pipelining.gathering) as self._gathering:
                await trio.sleep_forever()
        self._will_dispatch = False
        self._send_waiting()

    def _send_waiting(self) -> None:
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
        if self.reads_every_request() and route in self._reached and self._sent_before.isdisjoint(batch):
            self._open_for(batch)
            return
        for request in batch:
            if route not in self._reached:
                if route in self._parked:
                    self._parked[route][request] = None
                    continue
                self._parked[route] = {}
            self._open_for([request])

    def _open_for(self, batch: list[StreamRequest]) -> None:
        if self._idle and len(self._connections) >= self._quota.width():  # Many routes bring no more connections.
            self._close(self._idle.pop(0))
        connection = PeerConnection(self, batch[:])
        self._connections.add(connection)
        self._start(batch, connection)
        self._spawn(connection.run)

    def _close(self, connection: PeerConnection) -> None:
        self._connections.discard(connection)
        connection.close()

    def _awaits_a_batch(self) -> bool:
        return self._pipelining.awaits_places(len(self._queue), len(self._running), self._width())

    def _width(self) -> int:
        width = self._quota.width()
        is_narrow = self._narrow_until > -math.inf and trio.current_time() < self._narrow_until
        return (width + 1) // 2 if is_narrow else width

    def _room_for(self, priority: Priority) -> int:
        width = self._width()
        room = min(self._quota.room(self), width - len(self._running))
        if priority is Priority.DOUBTFUL:
            return min(1, room, (width + 1) // 2 - self._doubtful)
        return min(room, self._pipelining.batch_size(len(self._queue), len(self._running), width))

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
            self._open_for([request])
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
        self.dispatch_soon()

    def send_again(self, request: StreamRequest, *, was_pipelined: bool) -> None:
        """It goes alone on a new connection, where any silence is its own."""
        self._requeue(request)
        self._pipelining.note_ignored(trio.current_time(), was_pipelined=was_pipelined)

    def became_idle(self, connection: PeerConnection, waited: float | None) -> None:
        now = trio.current_time()
        if connection.is_reused:
            self._pipelining.note_reuse(waited, now)
        if connection not in self._connections or not self._pipelining.may_reuse(now):
            connection.close()
            return
        self._idle.append(connection)
        if self._will_dispatch and not self._awaits_a_batch() and not self._quota.has_rival(self):
            self._send_waiting()  # The peer can work while we read other replies.

    def closed(self, connection: PeerConnection) -> None:
        self._connections.discard(connection)
        if connection in self._idle:
            self._idle.remove(connection)
