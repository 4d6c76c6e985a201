"""A whole resolver in one trio task: the engine, its listeners, the EXPIRE receiver and the peers."""

import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import msgspec
import trio

from secondaryd import log
from secondaryd.net import stream
from secondaryd.resolver.cache import snapshot
from secondaryd.resolver.config import Kind, Listener, ResolverConfig
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.expiry.receiver import Receiver
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.resolver.rollover.updater import AnchorUpdater
from secondaryd.resolver.secondary import Secondary
from secondaryd.resolver.serving.connections import Connections
from secondaryd.resolver.serving.datagrams import DatagramListener
from secondaryd.resolver.serving.dispatcher import ResolverDispatcher
from secondaryd.resolver.serving.meter import Meter
from secondaryd.resolver.serving.response_cache import ResolverResponseCache
from secondaryd.resolver.serving.watching import Watcher
from secondaryd.resolver.settings import Settings
from secondaryd.resolver.sharing.receiver import ShareReceiver
from secondaryd.resolver.sharing.relay import ExpireRelay
from secondaryd.resolver.sharing.sender import ShareSender
from secondaryd.resolver.upstream.transport import Transport
from secondaryd.status import ResolverStatus
from secondaryd.wire.expire import Expire


class ResolverService:
    """Start `run` in a nursery; then `listen` gives it its sockets."""

    def __init__(
        self,
        config: ResolverConfig,
        transport: Transport | None = None,
        wall: Callable[[], float] = time.time,
        secondary: Secondary | None = None,
    ) -> None:
        self._config = config
        self._secondary = secondary
        now = trio.lowlevel.current_clock().current_time
        self._meter = Meter(now)
        self.responses = responses = ResolverResponseCache(0, 0, self._meter)
        self._sender, self._relay = ShareSender(), ExpireRelay()
        self._rollover = AnchorUpdater(config.state_dir, config.managed_anchors, wall)
        self.engine = Engine(
            self._engine_settings(),
            transport,
            now,
            wall,
            dependents=responses,
            sharer=self._sender,
        )
        self._shares = ShareReceiver(self.engine)
        self._receiver = Receiver(self.engine, self._relay, config.resolver)
        self.dispatcher = ResolverDispatcher(
            self.engine,
            self._receiver,
            self._shares,
            responses,
            self._meter,
            Watcher(self.engine.pump, secondary),
            config,
        )
        self._connections = Connections(self.dispatcher, self.engine.pump)
        self._datagrams: dict[Listener, DatagramListener] = {}
        self._retired: list[DatagramListener] = []  # Each may still owe replies.
        self._connection_limit = stream.ConnectionLimit(0, 0)
        self._open: dict[Listener, tuple[socket.socket, trio.CancelScope]] = {}
        self._configure_parts(config)

    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                for job in self.engine.run, self._relay.run:
                    self._nursery.start_soon(job)
                self._nursery.start_soon(self._rollover.run, self.engine.fetch_unchecked, self._reconfigure_engine)
                task_status.started()
        finally:
            self._sender.close()
            for datagrams in *self._datagrams.values(), *self._retired:
                datagrams.close()
            for sock, _ in self._open.values():
                sock.close()

    def reconfigure(self, config: ResolverConfig) -> None:
        """The cache stays, and so does the memory of EXPIRE messages."""
        self._config = config
        self._rollover.reconfigure(config.managed_anchors)
        self._reconfigure_engine()
        self._receiver.reconfigure(config.resolver)
        self.dispatcher.reconfigure(config)
        self._configure_parts(config)

    def _engine_settings(self) -> Settings:
        settings = self._config.settings
        return replace(settings, trust_anchors=settings.trust_anchors + self._rollover.anchors())

    def _reconfigure_engine(self) -> None:
        self.engine.reconfigure(self._engine_settings())

    def _configure_parts(self, config: ResolverConfig) -> None:
        sharing, limits = config.resolver.sharing, config.limits
        sources = config.settings.sources
        self._use_local_zones(config.settings.local_zones)
        self._sender.reconfigure(sharing, config.resolver.listen, config.settings.payload, sources)
        self._relay.reconfigure(self._sender.addresses, sharing.key if sharing else None, config.expire_opcode, sources)
        self._shares.reconfigure(sharing)
        self._connection_limit.reconfigure(limits.tcp_connections, limits.tcp_connections_per_source)
        self._connections.reconfigure(config.identity, limits.tcp_idle)

    def _use_local_zones(self, is_wanted: bool) -> None:
        if self._secondary is None or is_wanted == (self.engine.lookup.served is not None):
            return
        zones = self._secondary.open_zones()
        self.engine.lookup.serve_from(zones if is_wanted else None)
        if not is_wanted:
            zones.release()

    def listen(self, sockets: Mapping[Listener, socket.socket]) -> None:
        """Serve just these, which become ours to close. A listener that we have already carries on undisturbed."""
        for listener, (sock, scope) in list(self._open.items()):
            if listener not in sockets or sockets[listener].getsockname() != sock.getsockname():
                del self._open[listener]
                scope.cancel()
                if listener[0] == "udp":
                    self._retire(self._datagrams.pop(listener))
        for listener, sock in sockets.items():
            if listener in self._open:
                sock.close()
                continue
            self._open[listener] = sock, (scope := trio.CancelScope())
            if listener[0] == "udp":
                self._datagrams[listener] = DatagramListener(sock, self.dispatcher, self.engine.pump)
            else:
                self._nursery.start_soon(self._accept, listener[0], sock, scope)

    def _retire(self, datagrams: DatagramListener) -> None:
        datagrams.retire(self.engine.now())
        self._retired = [one for one in (*self._retired, datagrams) if one.owed]

    async def _accept(self, kind: Kind, sock: socket.socket, scope: trio.CancelScope) -> None:
        """Connections outlive their listener, so that a change of address loses no question."""
        handlers = {"tcp": self._connections.tcp, "tls": self._connections.tls, "https": self._connections.https}
        take = partial(stream.admit, self._nursery, handler=handlers[kind], limit=self._connection_limit)
        with sock, suppress(OSError):
            with scope:
                await stream.accept_forever(sock, take)
            stream.accept_waiting(sock, take)

    def expire(self, expiries: list[Expire]) -> None:
        for expire in expiries:
            self._receiver.expire(expire)

    async def save_cache(self, file: BinaryIO, seconds: float) -> None:
        """For a successor. It gets as much as can be written in this time."""
        self._receiver.hand_over()
        with trio.move_on_after(seconds):
            for part in snapshot.save(self.engine.cache, self.engine.lookup.settings):
                file.write(len(part).to_bytes(4) + part)
                file.flush()
                await trio.lowlevel.checkpoint()

    async def load_cache(self, file: BinaryIO) -> None:
        """Questions are answered meanwhile."""
        count = 0
        try:
            for added in snapshot.restore(self.engine.cache, self.engine.lookup.settings, _parts_of(file)):
                count += added
                await trio.lowlevel.checkpoint()
        except (ValueError, msgspec.DecodeError) as error:
            log.warning("cache not taken over", error=str(error), entries=count)
        else:
            log.info("cache taken over", entries=count)

    def list_cache(self, query: CacheQuery) -> CachePage:
        return self.engine.list_cache(query)

    def status(self) -> ResolverStatus:
        counters = {"connections_refused": self._connection_limit.refused}
        for part in self.engine, self._receiver, self._relay, self._sender, self._shares, self.dispatcher:
            counters.update(part.counters)
        return ResolverStatus(
            listen=self._config.addresses,
            peers=list(map(str, self._sender.addresses)),
            cache_entries=len(self.engine.cache),
            cache_bytes=self.engine.cache.size + self.responses.size,
            in_progress=stream.open_connections()
            + sum(one.owed for one in (*self._datagrams.values(), *self._retired)),
            counters=counters,
            rcodes=self._meter.rcodes(),
            latency=self._meter.latency(),
            latency_microseconds=round(self._meter.seconds * 1e6),
        )


def _parts_of(file: BinaryIO) -> Iterator[bytes]:
    file.seek(0)
    while size := int.from_bytes(file.read(4)):
        yield file.read(size)
