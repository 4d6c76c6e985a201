"""One client's connection: queries come pipelined, and each reply goes as soon as it is ready (RFC 7766)."""

import math
import os
import select
from collections import deque
from collections.abc import Callable
from typing import Any

import trio

from secondaryd.net.batch import Route
from secondaryd.net.client import Client
from secondaryd.net.hosts import pack_ip
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.pending import Recipient
from secondaryd.wire.octets import cut

MAX_UNSENT = 1 << 16
READ_SIZE = 1 << 14
Ends = tuple[Route, tuple[Any, ...]]  # The client's address, and ours.


class Conversation(Recipient):
    """It has no socket. It takes no more queries while `max_owed` are unanswered, or while replies pile up."""

    def __init__(self, dispatcher: ResolverDispatcher, pump: Pump, client: Client, ends: Ends, max_owed: int) -> None:
        Recipient.__init__(self)
        self.unsent = bytearray()
        self.has_finished = False  # The client will send no more.
        self._dispatcher = dispatcher
        self._pump = pump
        self._client = client
        self._ends = ends
        self._source = pack_ip(client.host)
        self._max_owed = max_owed
        self._owed = 0
        self._partial = b""
        self._queries: deque[bytes] = deque()

    def feed(self, chunk: bytes) -> bool:
        """Take bytes from the client, and say whether they complete a message."""
        data = self._partial + chunk
        start = 0
        while start + 2 <= len(data):
            end = start + 2 + (data[start] << 8 | data[start + 1])
            if end > len(data):
                break
            self._queries.append(cut(data, start + 2, end))
            start = end
        self._partial = cut(data, start, len(data))
        self.proceed()
        return start > 0

    def proceed(self) -> None:
        """Handle the queries that there is room for."""
        dispatcher = self._dispatcher
        while self._queries and self._has_room():
            packet = self._queries.popleft()
            self._owed += 1
            dispatcher.deliver(dispatcher.handle_from(packet, self._client, self._source), packet, self, None)

    def deliver(self, query: bytes, response: bytes | None, address: object) -> None:
        self._owed -= 1
        if self._dispatcher.watcher.is_on():
            self._dispatcher.watcher.see(self._client.transport, self._ends[0], self._ends[1], query, response)
        if response is not None:
            self.unsent.append(len(response) >> 8)
            self.unsent.append(len(response) & 0xFF)
            self.unsent += response
        self._pump.flush_soon(self)

    def wants_input(self) -> bool:
        return not self.has_finished and not self._queries and self._has_room()

    def is_over(self) -> bool:
        return self.has_finished and not self._owed and not self._queries and not self.unsent

    def _has_room(self) -> bool:
        return self._owed < self._max_owed and len(self.unsent) <= MAX_UNSENT


class PlainConversation(Conversation):
    """Over TCP. The pump reads and writes the socket, and the connection's task only keeps its time."""

    def __init__(
        self,
        dispatcher: ResolverDispatcher,
        pump: Pump,
        client: Client,
        ends: Ends,
        max_owed: int,
        fd: int,
        now: Callable[[], float],
    ) -> None:
        Conversation.__init__(self, dispatcher, pump, client, ends, max_owed)
        self._fd = fd
        self._now = now
        self._events = 0
        self._silent_since = math.inf
        self._blocked_since = math.inf
        self._ended = trio.Event()

    async def serve(self, idle: float) -> None:
        """An idle client has finished, and still gets the replies that are under way."""
        try:
            while self._fd >= 0 and self._now() < self._blocked_since + idle:
                if self._now() >= self._silent_since + idle:
                    self.has_finished = True
                self._pump.flush_soon(self)
                self._pump.drain()
                with trio.move_on_at(min(self._silent_since, self._blocked_since, self._now()) + idle):
                    await self._ended.wait()
        finally:
            self._end()

    def on_ready(self, now: float) -> None:
        self._pump.flush_soon(self)
        if not self.wants_input():
            return
        try:
            chunk = os.read(self._fd, READ_SIZE)
        except BlockingIOError:
            return
        except OSError:
            self._end()
            return
        if not chunk:
            self.has_finished = True
        elif self.feed(chunk):
            self._silent_since = now

    def flush(self) -> None:
        if self._fd >= 0 and self.unsent:
            self._write()
        if self._fd < 0:
            return
        self.proceed()
        if self.is_over():
            self._end()
        else:
            self._watch()

    def _write(self) -> None:
        try:
            del self.unsent[: os.write(self._fd, self.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._end()
        self._blocked_since = min(self._blocked_since, self._now()) if self.unsent else math.inf

    def _watch(self) -> None:
        events = select.EPOLLOUT if self._blocked_since < math.inf else 0
        if not self.wants_input():
            self._silent_since = math.inf
        else:
            events |= select.EPOLLIN
            if self._silent_since == math.inf:
                self._silent_since = self._now()
        if events == self._events:
            return
        self._events = events
        if events:
            self._pump.watch(self._fd, self, events)
        else:
            self._pump.unwatch(self._fd)

    def _end(self) -> None:
        self._pump.unwatch(self._fd)
        self._fd = -1
        self._ended.set()
        self._pump.yield_soon()


class SecuredConversation(Conversation):
    """Over a trio stream, with one task to read and one to write."""

    def __init__(self, dispatcher: ResolverDispatcher, pump: Pump, client: Client, ends: Ends, max_owed: int) -> None:
        Conversation.__init__(self, dispatcher, pump, client, ends, max_owed)
        self._changed = trio.lowlevel.ParkingLot()

    def flush(self) -> None:
        self.proceed()
        self._changed.unpark_all()
        self._pump.yield_soon()

    async def serve(self, stream: trio.abc.Stream, idle: float) -> None:
        """Raises one of `stream.HANGUPS`."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read, stream, idle)
            while not self.is_over():
                if not self.unsent:
                    await self._changed.park()
                    continue
                frames = bytes(self.unsent)
                with trio.fail_after(idle):
                    await stream.send_all(frames)
                del self.unsent[: len(frames)]
                self._stir()

    async def _read(self, stream: trio.abc.Stream, idle: float) -> None:
        while not self.has_finished:
            while not self.wants_input():
                await self._changed.park()
            self.has_finished = not await self._read_message(stream, idle)
            self._stir()

    async def _read_message(self, stream: trio.abc.Stream, idle: float) -> bool:
        """The limit is on a whole message, so trickling bytes keeps nothing open."""
        with trio.move_on_after(idle):
            while chunk := await stream.receive_some(READ_SIZE):
                if self.feed(bytes(chunk)):
                    return True
        return False

    def _stir(self) -> None:
        self._pump.flush_soon(self)
        self._pump.drain()
