"""Queries over TCP and TLS. Those for one server share a few connections, and are pipelined (RFC 7766 §6.2)."""

import math
import secrets
from collections.abc import Awaitable, Callable

import trio

from secondaryd.net.exchange import ExchangeError, exchange_error
from secondaryd.net.stream import hang_up
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.exchange import Passage, UpstreamExchange
from secondaryd.wire.framing import framed, split_frames
from secondaryd.wire.message import match_reply

MAX_PIPELINED = 100
MAX_IDLE_CONNECTIONS = 32
MAX_RETIRED = 2  # For one server.
IDLE_TIME = 10.0
STALL_TIME = 1.0  # A connection that owes a reply and brings nothing for this long may have died in silence.
Dial = Callable[[UpstreamServer], Awaitable[trio.abc.Stream]]


class _Query(Passage):
    """An exchange, with its ID on each connection that it has been sent on."""

    def __init__(self, exchange: UpstreamExchange) -> None:
        self.exchange = exchange
        self.ids: dict[_Connection, int] = {}

    def end(self) -> None:
        for connection, ident in list(self.ids.items()):
            connection.forget(ident)


class _Connection:
    """One that `is_retired` takes no more queries, and closes once nobody waits for a reply on it."""

    def __init__(self, pool: "StreamPool", server: UpstreamServer, capacity: int) -> None:
        self.server = server
        self.capacity = capacity
        self.queries: dict[int, _Query] = {}
        self.is_retired = False
        self.replies = 0
        self.began_pipelined = False  # Whether other queries were waiting when the first reply came.
        self._pool = pool
        self._unsent: list[int] = []
        self._has_unsent = trio.Event()
        self._owed_since = math.inf  # Since when it has brought nothing, though a reply is due.
        self._timer = trio.CancelScope()
        self._scope = pool.pump.spawn(self._run)

    def add(self, query: _Query) -> None:
        ident = secrets.randbits(16)
        while ident in self.queries:
            ident = secrets.randbits(16)
        self.queries[ident] = query
        query.ids[self] = ident
        self._unsent.append(ident)
        self._has_unsent.set()
        self._owed_since = min(self._owed_since, trio.current_time())
        self._set_timer()

    def forget(self, ident: int) -> None:
        """Nobody waits for this reply any more."""
        del self.queries.pop(ident).ids[self]
        if self._is_stalled():
            self._pool.retire(self)
        if not self.queries:
            self._owed_since = math.inf
            self._pool.note_idle(self)
        self._set_timer()

    def close(self) -> list[_Query]:
        """The queries that it leaves without a reply."""
        self._scope.cancel()
        left = list(self.queries.values())
        self.queries.clear()
        for query in left:
            del query.ids[self]
        return left

    def _is_stalled(self) -> bool:
        return not self.is_retired and trio.current_time() >= self._owed_since + STALL_TIME

    def _set_timer(self) -> None:
        """A new connection gets as long as its queries do, since it also has to be set up."""
        if not self.queries:
            self._timer.deadline = trio.current_time() + IDLE_TIME
        elif self.replies and not self.is_retired:
            self._timer.deadline = self._owed_since + STALL_TIME
        else:
            self._timer.deadline = math.inf

    async def _run(self) -> None:
        error = ExchangeError("the connection closed before the reply")
        try:
            stream = await self._pool.dial(self.server)
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write, stream)
                    nursery.start_soon(self._watch)
                    error = await self._read(stream) or error
                    nursery.cancel_scope.cancel()
            finally:
                await hang_up(stream)
        except ExchangeError as failure:
            error = failure
        finally:
            self._pool.lose(self, error)

    async def _write(self, stream: trio.abc.Stream) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            unsent, self._unsent = self._unsent, []
            wires = [self._to_wire(ident) for ident in unsent if ident in self.queries]
            try:
                await stream.send_all(framed(wires))
            except (OSError, trio.BrokenResourceError):
                return  # The reader takes the replies that did come, and then finds it broken too.

    def _to_wire(self, ident: int) -> bytes:
        message = self.queries[ident].exchange.query
        message.id = ident
        return message.to_wire()

    async def _watch(self) -> None:
        while True:
            with trio.CancelScope() as self._timer:
                self._set_timer()
                await trio.sleep_forever()
            if not self.queries:
                self._pool.discard(self)
            elif self._is_stalled():
                self._pool.retire(self)

    async def _read(self, stream: trio.abc.Stream) -> ExchangeError | None:
        unread = b""
        try:
            while chunk := await stream.receive_some():
                messages, unread = split_frames(unread + chunk)
                for wire in messages:
                    self._take(wire)
                self._pool.pump.drain()
        except (OSError, trio.BrokenResourceError) as error:
            return exchange_error(error)
        return None

    def _take(self, wire: bytes) -> None:
        ident = int.from_bytes(wire[:2])
        query = self.queries.get(ident)
        if query is None:
            return
        exchange = query.exchange
        exchange.query.id = ident
        if reply := match_reply(exchange.query, wire):
            if not self.replies:
                self.began_pipelined = len(self.queries) > 1
            self.replies += 1
            self._owed_since = trio.current_time()
            exchange.reply = reply
            self._pool.pump.machine.wake(exchange)
            self.forget(ident)


class StreamPool:
    """A connection is opened only when those to the server are full, or have stalled."""

    def __init__(self, pump: Pump, dial: Dial) -> None:
        self.pump = pump
        self.dial = dial
        self._by_server: dict[UpstreamServer, list[_Connection]] = {}
        self._idle: dict[_Connection, None] = {}

    def send(self, exchange: UpstreamExchange) -> None:
        query = exchange.passage = _Query(exchange)
        self._assign(query, MAX_PIPELINED)

    def retire_all(self) -> None:
        """Queries from now on go over new connections."""
        for connection in [one for connections in self._by_server.values() for one in connections]:
            connection.is_retired = True
            if not connection.queries:
                self.discard(connection)

    def retire(self, connection: _Connection) -> None:
        """Its queries are sent on another connection too. It may only be slow, so a reply on either counts."""
        connection.is_retired = True
        for other in [one for one in self._idle if one.server == connection.server]:
            self.discard(other)  # Whatever has cut off this one has probably cut those off too.
        for query in list(connection.queries.values()):
            if len(query.ids) == 1 and query.exchange.job is not None:
                self._assign(query, connection.capacity)
        retired = [one for one in self._by_server[connection.server] if one.is_retired]
        for old in retired[:-MAX_RETIRED]:
            self._resend(self.discard(old), old.capacity)

    def note_idle(self, connection: _Connection) -> None:
        if connection.is_retired or not connection.replies:
            self.discard(connection)
            return
        self._idle[connection] = None
        if len(self._idle) > MAX_IDLE_CONNECTIONS:
            self.discard(next(iter(self._idle)))

    def discard(self, connection: _Connection) -> list[_Query]:
        """Close it, and give the queries that it leaves without a reply."""
        self._idle.pop(connection, None)
        connections = self._by_server.get(connection.server, [])
        if connection in connections:
            connections.remove(connection)
            if not connections:
                del self._by_server[connection.server]
        return connection.close()

    def lose(self, connection: _Connection, error: ExchangeError) -> None:
        """A server is free to close a connection that it has answered on, and some take only one query on each."""
        left = self.discard(connection)
        if connection.replies:
            takes_one = connection.replies == 1 and connection.began_pipelined
            self._resend(left, 1 if takes_one else connection.capacity)
        else:
            for query in left:
                if not query.ids:
                    query.exchange.error = error
                    self.pump.machine.wake(query.exchange)
        if left:
            self.pump.drain()

    def _resend(self, queries: list[_Query], capacity: int) -> None:
        for query in queries:
            if not query.ids and query.exchange.job is not None:
                self._assign(query, capacity)

    def _assign(self, query: _Query, capacity: int) -> None:
        server = query.exchange.server
        connections = self._by_server.setdefault(server, [])
        usable = (one for one in connections if not one.is_retired and len(one.queries) < min(capacity, one.capacity))
        connection = next(usable, None)
        if connection is None:
            connection = _Connection(self, server, capacity)
            connections.append(connection)
        self._idle.pop(connection, None)
        connection.add(query)
        self.pump.yield_soon()
