"""A whole resolver in one trio task: the engine, its listeners, the EXPIRE receiver and the peers."""

import socket
from collections.abc import Mapping

import trio

from secondaryd.fanout.link import ALPN
from secondaryd.net import stream, tls
from secondaryd.resolver.config import Kind, Listener, ResolverConfig
from secondaryd.resolver.engine import Engine
from secondaryd.resolver.expiry.receiver import Receiver
from secondaryd.resolver.serving.connections import Connections
from secondaryd.resolver.serving.datagrams import Datagrams
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.sharing.peers import Peers
from secondaryd.resolver.sharing.relay import Relay
from secondaryd.status import ResolverStatus


class ResolverService:
    """Start `run` in a nursery; then `listen` gives it its sockets."""

    def __init__(self, orders: ResolverConfig, engine: Engine | None = None) -> None:
        self.engine = engine or Engine(orders.settings)
        self._orders = orders
        self._peers, self._relay = Peers(self.engine), Relay()
        self._receiver = Receiver(self.engine, self._relay, orders.resolver)
        self.front = ResolverDispatcher(self.engine, self._receiver, self._peers, orders)
        self._connections, self._datagrams = Connections(self.front), Datagrams(self.front)
        self._places = stream.ConnectionLimit(0, 0)
        self._open: dict[Listener, tuple[socket.socket, trio.CancelScope]] = {}
        self._arrange(orders)

    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                for job in self.engine.run, self._relay.run, self._datagrams.run:
                    self._nursery.start_soon(job)
                task_status.started()
        finally:
            self._peers.close()
            for sock, _ in self._open.values():
                sock.close()

    def reconfigure(self, orders: ResolverConfig) -> None:
        """The cache stays, and so does the memory of EXPIRE messages."""
        self.engine.reconfigure(orders.settings)
        self._orders = orders
        self._receiver.reconfigure(orders.resolver)
        self.front.reconfigure(orders)
        self._arrange(orders)

    def _arrange(self, orders: ResolverConfig) -> None:
        sharing = orders.resolver.sharing
        self._peers.reconfigure(sharing, orders.resolver.listen, orders.settings.payload)
        self._relay.reconfigure(self._peers.addresses, sharing.key if sharing else None, orders.expire_opcode)
        self._places.total = orders.limits.tcp_connections
        self._places.per_source = orders.limits.tcp_connections_per_source
        if orders.identity:
            self._connections.contexts = {kind: tls.server_context(*orders.identity, alpn=ALPN[kind]) for kind in ALPN}

    def listen(self, sockets: Mapping[Listener, socket.socket]) -> None:
        """Serve just these, which become ours to close. A listener that we have already carries on undisturbed."""
        for listener in self._open.keys() - sockets.keys():
            sock, life = self._open.pop(listener)
            life.cancel()
            if listener[0] == "udp":
                self._datagrams.remove(sock)
                sock.close()
        for listener, sock in sockets.items():
            if listener in self._open:
                sock.close()
                continue
            self._open[listener] = sock, (life := trio.CancelScope())
            if listener[0] == "udp":
                self._datagrams.add(sock)
            else:
                self._nursery.start_soon(self._accept, listener[0], sock, life)

    async def _accept(self, kind: Kind, sock: socket.socket, life: trio.CancelScope) -> None:
        handlers = {"tcp": self._connections.tcp, "tls": self._connections.tls, "https": self._connections.https}
        with sock, life:
            await stream.serve(sock, handlers[kind], self._places)

    def status(self) -> ResolverStatus:
        counters = {"connections_refused": self._places.refused}
        for part in self.engine, self._receiver, self._relay, self._peers, self.front:
            counters.update(part.counters)
        return ResolverStatus(
            listen=self._orders.addresses,
            peers=list(map(str, self._peers.addresses)),
            cache_entries=len(self.engine.cache),
            cache_bytes=self.engine.cache.size + self.front.finished.size,
            counters=counters,
        )
