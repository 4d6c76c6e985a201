"""SOA queries to one peer over UDP: many at a time, on a few sockets."""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from contextlib import closing, suppress
from typing import NoReturn, Protocol

import trio

from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import DatagramSocket, Silence, random_id
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.fair_queue import FairQueue, Priority
from secondaryd.peers.route import Route
from secondaryd.runtime.background import Spawn

WINDOW = 64  # Queries of one class that are not yet late
QUERIES_PER_SOCKET = 512  # Then comes a new port, which a forger must find again.
FEW = 8
GATHERING = 0.005  # While many replies come a few at a time, they are read at this interval.
LINGER = 0.25  # An idle socket stays open until it is so old, since another query often follows.
HEAD_START = 1.0
SHORT_HEAD_START = 0.05


class DatagramQuery(Protocol):
    priority: Priority
    route: Route

    def datagram(self, ident: int) -> bytes: ...

    def accepts(self, message: bytes) -> bool:
        """Whether it is the reply."""

    def datagram_came(self) -> None: ...

    def datagram_is_late(self) -> None: ...

    def datagram_failed(self, cause: SecondarydError) -> None: ...


class _Port:
    """One socket's queries by ID, oldest first, each with the time when it was sent. A late one may yet be answered."""

    def __init__(self, sock: DatagramSocket, source: str | None, linger: float) -> None:
        self.sock = sock
        self.source = source
        self.uses = 0
        self.open_until = trio.current_time() + linger
        self.fresh: OrderedDict[int, tuple[DatagramQuery, float]] = OrderedDict()
        self.late: OrderedDict[int, tuple[DatagramQuery, float]] = OrderedDict()
        self.waiting = trio.CancelScope()

    def wake_by(self, when: float) -> None:
        """The time is never put off, since that costs as much as waking in vain."""
        if when < self.waiting.deadline:
            self.waiting.deadline = when


class DatagramChannel:
    """Late queries leave the window, so a silent peer is still asked about WINDOW zones a second."""

    def __init__(self, dialer: Dialer, timeout: Callable[[], float], spawn: Spawn, linger: float = LINGER) -> None:
        self._dialer = dialer
        self._linger = linger
        self._timeout = timeout
        self._spawn = spawn
        self._queue = FairQueue[DatagramQuery]()
        self._sent: dict[DatagramQuery, tuple[_Port, int]] = {}
        self._fresh = Counter[Priority]()
        self._ports: dict[str | None, _Port] = {}  # The one in use for each of our own addresses
        self._head_start = HEAD_START
        self._will_send = False

    def add(self, query: DatagramQuery) -> None:
        """A lone query leaves at once. Even so, its outcome is never reported before this returns."""
        if not (self._sent or self._will_send or len(self._queue)):
            with suppress(SecondarydError):
                self._send(query)
                return
        self._queue.add(query, query.priority)
        self._send_soon()

    def start_afresh(self) -> None:
        """Give UDP its full time again."""
        self._head_start = HEAD_START

    def promote(self, query: DatagramQuery, priority: Priority) -> None:
        if priority != query.priority and self._queue.discard(query):
            query.priority = priority
            self.add(query)

    def withdraw(self, query: DatagramQuery) -> None:
        if query in self._sent:
            port, _ = self._sent[query]
            self._forget(query)
            if not port.fresh and not port.late:
                port.wake_by(port.open_until)
        self._queue.discard(query)

    def was_overtaken(self) -> None:
        """TCP answered and UDP did not. Until UDP does, queries do not wait long for it."""
        self._head_start = SHORT_HEAD_START

    def _forget(self, query: DatagramQuery) -> None:
        port, ident = self._sent.pop(query)
        if port.fresh.pop(ident, None):
            self._fresh[query.priority] -= 1
            self._send_soon()
        port.late.pop(ident, None)

    def _send_soon(self) -> None:
        if not self._will_send and len(self._queue):
            self._will_send = True
            self._spawn(self._send_waiting)

    async def _send_waiting(self) -> None:
        self._will_send = False
        while batch := self._queue.take(lambda priority: min(1, WINDOW - self._fresh[priority])):
            try:
                self._send(batch[0])
            except SecondarydError as error:
                if port := self._ports.get(batch[0].route.source):
                    self._fail_all(port, error)
                batch[0].datagram_failed(error)
                self._send_soon()
                return

    def _send(self, query: DatagramQuery) -> None:
        source = query.route.source
        port = self._ports.get(source)
        if port is None or port.uses >= QUERIES_PER_SOCKET:
            port = self._ports[source] = _Port(self._dialer.open_datagrams(query.route), source, self._linger)
            self._spawn(self._listen, port)
        while (ident := random_id()) in port.fresh or ident in port.late:
            pass
        port.uses += 1
        if port.uses == QUERIES_PER_SOCKET:
            port.open_until = -math.inf  # No other query will use it.
        port.sock.send(query.datagram(ident))
        port.fresh[ident], self._sent[query] = (query, trio.current_time()), (port, ident)
        self._fresh[query.priority] += 1
        if len(port.fresh) == 1:  # Otherwise an earlier query is due first.
            port.wake_by(self._next_time(port))

    async def _listen(self, port: _Port) -> None:
        with closing(port.sock):
            try:
                while port.fresh or port.late or trio.current_time() < port.open_until:
                    with trio.move_on_at(self._next_time(port)) as port.waiting:
                        await self._take_replies(port)
                    self._note_late(port)
            except SecondarydError as error:
                self._fail_all(port, error)
            finally:
                self._retire(port)

    async def _take_replies(self, port: _Port) -> NoReturn:
        while True:
            messages = await port.sock.receive()
            for message in messages:
                self._take(port, message)
            port.wake_by(self._next_time(port))
            if len(messages) < FEW < len(port.fresh):
                await trio.sleep(GATHERING)

    def _retire(self, port: _Port) -> None:
        """Further queries get another socket."""
        if self._ports.get(port.source) is port:
            del self._ports[port.source]

    def _next_time(self, port: _Port) -> float:
        waits = (port.fresh, self._patience()), (port.late, self._timeout())
        return min([next(iter(sent.values()))[1] + wait for sent, wait in waits if sent], default=port.open_until)

    def _patience(self) -> float:
        return min(self._head_start, self._timeout() / 2)

    def _take(self, port: _Port, message: bytes) -> None:
        ident = int.from_bytes(message[:2])
        if (sent := port.fresh.get(ident) or port.late.get(ident)) and sent[0].accepts(message):
            self._head_start = HEAD_START
            self._forget(sent[0])
            sent[0].datagram_came()

    def _note_late(self, port: _Port) -> None:
        now = trio.current_time()
        while port.fresh and next(iter(port.fresh.values()))[1] + self._patience() <= now:
            ident, sent = port.fresh.popitem(last=False)
            port.late[ident] = sent
            self._fresh[sent[0].priority] -= 1
            self._send_soon()
            sent[0].datagram_is_late()
        while port.late and (sent := next(iter(port.late.values())))[1] + self._timeout() <= now:
            self._forget(sent[0])
            sent[0].datagram_failed(Silence(f"no reply in {self._timeout():g}s"))

    def _fail_all(self, port: _Port, cause: SecondarydError) -> None:
        """An ICMP error does not say which query it is for."""
        self._retire(port)
        while sent := next(iter((port.late or port.fresh).values()), None):
            self._forget(sent[0])
            sent[0].datagram_failed(cause)
        port.open_until = -math.inf
        port.waiting.cancel()
