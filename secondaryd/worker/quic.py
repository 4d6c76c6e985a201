"""A worker's QUIC sockets, its connections on them, and their timers and limits. Only a worker with some loads this."""

import heapq
import math
import socket
import time
from collections.abc import Collection, Iterable
from typing import Any

from secondaryd.net.batch import Batch, Route, open_batch, send
from secondaryd.net.hosts import source_of
from secondaryd.net.quic.gate import Gate, Validated, destination_of
from secondaryd.net.quic.session import DOQ_EXCESSIVE_LOAD, DOQ_NO_ERROR, QuicSession, configuration
from secondaryd.net.sockets import has_stopped_receiving
from secondaryd.net.tls_context import Identity, read_authorities
from secondaryd.worker.config import AnswerSettings
from secondaryd.worker.handover import Channels, Encryption, Ends, HandedConnection
from secondaryd.worker.quic_connection import QuicRequests
from secondaryd.worker.quic_relay import QuicRelays
from secondaryd.worker.quic_strays import Strays
from secondaryd.worker.view import StoreView

MAX_EARLY_DATAGRAMS = 32  # That wait for one connection's handshake to get its turn
_LONGEST_TIMER = 1.0  # So that a connection which has gone soon leaves the heap of timers
_IDLE_MARGIN = 1.0  # We close an idle connection aloud, before QUIC would do it in silence.


class _Client(QuicRequests):
    """A connection with its socket. It stays with the address that passed the gate, though the port may change."""

    def __init__(self, session: QuicSession, peer: bytes, sock: socket.socket, route: Route) -> None:
        super().__init__(session, peer)
        self.sock = sock
        self.route = route
        self.filed_under: frozenset[bytes] = frozenset()
        self.wake_at = math.inf

    def ends(self) -> Ends:
        return self.route, self.sock.getsockname(), b""


class QuicServer:
    """Call `serve` when one of `descriptors` is readable, and `turn` in every round of the worker's loop.

    The limits are as for TCP. As with TLS, only one handshake makes a step in each round.
    """

    def __init__(
        self,
        sockets: Iterable[socket.socket],
        view: StoreView,
        channels: Channels,
        settings: AnswerSettings,
        secret: bytes,
    ) -> None:
        assert settings.identity
        self._identity = identity = settings.identity
        idle = settings.policy.tcp_idle + _IDLE_MARGIN
        self._configuration = configuration(identity.cert, identity.key, idle, is_client=False)
        self._authorities = read_authorities(identity.client_ca) if identity.client_ca else None
        self._view = view
        self._settings = settings
        self._gate = Gate(secret)
        self._strays = Strays()
        self._relays = QuicRelays[_Client](channels, settings.connections)
        self._sockets = {sock.fileno(): (sock, open_batch(sock)) for sock in sockets}
        self.listening = tuple(self._sockets)
        self.descriptors = {*self._sockets, self._strays.inbox.fileno(), self._relays.poller.fileno()}
        self._clients: dict[bytes, _Client] = {}  # By the first connection ID that we chose
        self._by_id: dict[bytes, _Client] = {}
        self._by_source: dict[bytes, set[_Client]] = {}
        self._handshakes: dict[_Client, list[tuple[bytes, Any]]] = {}  # In the order of their turns
        self._stirred: set[_Client] = set()
        self._timers: list[tuple[float, bytes]] = []  # A heap. Only the entry with a client's `wake_at` counts.

    def count(self) -> int:
        return len(self._clients)

    def serve(self, fd: int) -> None:
        if fd in self.listening:
            self._receive(*self._sockets[fd])
        elif fd == self._strays.inbox.fileno():
            self._receive_strays()
        else:
            self._view.catch_up()
            self._stirred |= self._relays.serve(self._view.now)

    def _receive(self, sock: socket.socket, batch: Batch) -> None:
        now = time.monotonic()
        self._view.catch_up()
        for index in range(batch.receive()):
            datagram = batch.packet(index)
            source = batch.source(index)
            route = batch.route(index)
            destination = destination_of(datagram)
            if client := self._by_id.get(destination):
                self._deliver(client, datagram, source, route[0], now)
            elif not self._strays.pass_on(destination, datagram, source, route[0][1]):
                self._greet(sock, datagram, source, route, now)

    def _receive_strays(self) -> None:
        for datagram, source, port in self._strays.receive():
            if client := self._by_id.get(destination_of(datagram)):
                host, _, *scope = client.route[0]
                self._deliver(client, datagram, source, (host, port, *scope), time.monotonic())

    def _deliver(self, client: _Client, datagram: bytes, source: bytes, address: Any, now: float) -> None:
        if source != client.peer:
            self._view.count_drop()
        elif client.session.is_established:
            client.session.receive(datagram, address, now)
            self._stirred.add(client)
        elif len(waiting := self._handshakes.setdefault(client, [])) < MAX_EARLY_DATAGRAMS:
            waiting.append((datagram, address))

    def _greet(self, sock: socket.socket, datagram: bytes, source: bytes, route: Route, now: float) -> None:
        outcome = self._gate.examine(datagram, source, now)
        if isinstance(outcome, Validated):
            self._deliver(self._admit(outcome, source, sock, route), datagram, source, route[0], now)
        elif outcome:
            send(sock, outcome, route)

    def _admit(self, validated: Validated, peer: bytes, sock: socket.socket, route: Route) -> _Client:
        siblings = self._by_source.get(source_of(peer), ())
        if len(siblings) >= self._settings.connections_per_source:
            self._make_room(siblings)
        elif len(self._clients) >= self._settings.connections:
            self._make_room(max(self._by_source.values(), key=len))
        session = QuicSession(
            self._configuration,
            asks_for_certificate=self._authorities is not None,
            original_destination_connection_id=validated.original_id,
            retry_source_connection_id=validated.retry_id,
        )
        session.host_cid = self._strays.new_id()
        client = _Client(session, peer, sock, route)
        client.active_at = self._view.now
        client.ids.add(validated.retry_id)
        self._file(client, client.ids)
        self._clients[session.host_cid] = client
        self._by_source.setdefault(source_of(peer), set()).add(client)
        return client

    def _make_room(self, among: Collection[_Client]) -> None:
        self._view.count_drop()
        self._close(min(among, key=lambda client: (bool(client.relayed), client.active_at)), DOQ_EXCESSIVE_LOAD)

    def _file(self, client: _Client, ids: Collection[bytes]) -> None:
        for old in client.filed_under:
            self._by_id.pop(old, None)
        client.filed_under = frozenset(ids)
        self._by_id.update(dict.fromkeys(ids, client))

    def turn(self) -> float:
        """Answer and transmit what is due. Returns the seconds until it needs another turn."""
        if self._handshakes:
            self._shake_hands(next(iter(self._handshakes)))
        now = time.monotonic()
        timers = self._timers
        while timers and timers[0][0] <= now:
            due, key = heapq.heappop(timers)
            if (client := self._clients.get(key)) and client.wake_at == due:
                client.wake_at = math.inf
                client.session.wake(now)
                self._stirred.add(client)
        if self._stirred:
            self._view.catch_up()
            stirred = self._stirred
            self._stirred = set()
            for client in stirred:
                self._advance(client, now)
        if self._handshakes or self._stirred:
            return 0.0
        return max(0.0, timers[0][0] - now) if timers else math.inf

    def _shake_hands(self, client: _Client) -> None:
        session = client.session
        for datagram, address in self._handshakes.pop(client):
            session.receive(datagram, address, time.monotonic())
        if session.is_established and self._authorities:
            client.verdict = self._authorities.judge_client(session.peer_chain())
        self._stirred.add(client)

    def _advance(self, client: _Client, now: float) -> None:
        view = self._view
        session = client.session
        if client.read_events():
            self._file(client, client.ids)
        for stream, frame in client.answer(view):
            self._hand_over(client, stream, frame)
        if view.tap is not None:
            view.tap.label_connection("quic", client.peer, client.ends())
        self._transmit(client, now)
        if session.has_ended:
            self._forget(client)
            return
        if client.relayed:
            self._relays.regulate(client, view.now)
        if client.has_work():
            self._stirred.add(client)
        due = session.get_timer()
        if due is not None and due < client.wake_at:
            client.wake_at = min(due, now + _LONGEST_TIMER)
            heapq.heappush(self._timers, (client.wake_at, session.host_cid))

    def _hand_over(self, client: _Client, stream: int, frame: bytes) -> None:
        encryption = Encryption("quic", client.verdict.names, client.verdict.distrust)
        handed = HandedConnection(client.peer, client.peer, frame, encryption, ends=client.ends())
        if not self._relays.add(client, stream, handed):
            self._view.count_drop()

    def _transmit(self, client: _Client, now: float) -> None:
        for datagram, address in client.session.transmit(now):
            send(client.sock, datagram, (address, client.route[1]))

    def sweep(self) -> None:
        """Close the connections that are idle or stalled, or whose certificate has expired. Call it twice a second."""
        now = self._view.now
        wall = time.time()
        stalled = self._relays.stalled(now - self._settings.transfer_idle)
        for client in list(self._clients.values()):
            is_sending = client.session.get_send_buffer_size() > 0
            patience = self._settings.transfer_idle if is_sending else self._settings.policy.tcp_idle
            is_idle = not client.relayed and client.active_at < now - patience
            if is_idle or client in stalled or client.verdict.until < wall:
                self._close(client)
            elif client.relayed:  # However long main takes, QUIC must not find the connection idle.
                client.session.ping()
                self._stirred.add(client)

    def retire(self, identity: Identity | None) -> None:
        """Others read the sockets now, and pass us what is ours. Close the connections that have lost their right."""
        is_withdrawn = self._identity.trusts_more_than(identity)
        for client in list(self._clients.values()):
            may_be_certified = client.verdict.is_trusted or not client.session.is_established
            if has_stopped_receiving(client.sock) or (is_withdrawn and may_be_certified):
                self._close(client)
        in_use = {client.sock for client in self._clients.values()}
        for sock, _ in self._sockets.values():
            if sock not in in_use:
                sock.close()
        self.descriptors -= set(self.listening)
        self.listening = ()

    def finish(self) -> None:
        """Close each connection, unless a transfer on it is under way."""
        for client in list(self._clients.values()):
            if not (client.relayed or client.session.is_delivering()):
                self._close(client)

    def _close(self, client: _Client, code: int = DOQ_NO_ERROR) -> None:
        client.session.end(code)
        self._transmit(client, time.monotonic())
        self._forget(client)

    def _forget(self, client: _Client) -> None:
        self._relays.drop(client)
        self._file(client, ())
        self._stirred.discard(client)
        self._handshakes.pop(client, None)
        del self._clients[client.session.host_cid]
        source = source_of(client.peer)
        self._by_source[source].remove(client)
        if not self._by_source[source]:
            del self._by_source[source]
