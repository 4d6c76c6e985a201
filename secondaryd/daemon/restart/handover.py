"""The predecessor's part of a restart. It loads no module late, since the files on disk are the successor's."""

import os
import socket
from functools import partial
from typing import TYPE_CHECKING, Protocol

import trio

from secondaryd import __version__, guarded, log
from secondaryd.daemon.daemon import Daemon
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.pool import WorkerPool
from secondaryd.daemon.restart import protocol, stand_in, takeover
from secondaryd.daemon.restart.predecessor import Predecessor
from secondaryd.daemon.restart.successor import Successor, own_command
from secondaryd.daemon.supervisor import Supervisor
from secondaryd.errors import SecondarydError
from secondaryd.net import stream
from secondaryd.runtime.memfd import memory_file
from secondaryd.runtime.tasks import Tasks
from secondaryd.status import Restarted
from secondaryd.traffic.monitor import TrafficMonitor

if TYPE_CHECKING:
    from secondaryd.resolver.process import ResolverProcess

TIME_TO_FINISH = 30.0
_POLL = 0.02


class HandedParts(Protocol):
    """The running daemon."""

    daemon: Daemon
    listeners: Listeners
    pool: WorkerPool
    traffic: TrafficMonitor
    resolver: "ResolverProcess | None"


class Handover:
    """Cancelling `lifetime` ends this process's event loop."""

    def __init__(
        self,
        parts: HandedParts,
        tasks: Tasks,
        supervisor: Supervisor,
        predecessor: Predecessor | None,
        lock: int,
        control: socket.socket,
        lifetime: trio.CancelScope,
    ) -> None:
        self._parts, self._tasks, self._supervisor, self._predecessor = parts, tasks, supervisor, predecessor
        self._lock, self._control, self._lifetime = lock, control, lifetime
        self._state_dir = os.fsencode(parts.daemon.config.server.state_dir.resolve())
        self._successor: Successor | None = None
        self._cache: int | None = None
        self._own_end: socket.socket | None
        self._own_end, self._mains_end = (
            (None, predecessor.stand_in) if predecessor else socket.socketpair(type=socket.SOCK_SEQPACKET)
        )

    @property
    def is_done(self) -> bool:
        return self._successor is not None

    @property
    def stand_in_channel(self) -> socket.socket | None:
        """It is there if this process has handed over, and has to stay as the stand-in."""
        return self._own_end if self.is_done else None

    async def restart(self) -> Restarted:
        """If this raises SecondarydError, we go on as before."""
        async with self._parts.daemon.zones.changing:
            if self.is_done:
                raise SecondarydError("another restart has just finished")
            log.info("restarting", version=__version__)
            try:
                successor, answering = await self._start_successor()
            except SecondarydError as error:
                log.error("not restarted", error=error)
                raise SecondarydError(f"the new version did not start, so the running one stays: {error}") from None
            try:
                await self._retire(successor, answering)
                started = await successor.expect(protocol.NewVersionStarted)
            finally:
                self._tasks.start("last connections", partial(self._finish, successor))
        log.info("handed over", pid=successor.pid, version=started.version)
        return Restarted(version=started.version, previous_version=__version__, pid=successor.pid)

    async def _start_successor(self) -> tuple[Successor, protocol.Answering]:
        successor = Successor(own_command(), self._inheritance)
        try:
            await successor.expect(protocol.WantsStore)
            await self._parts.daemon.zones.store_deadlines()
        except BaseException:
            successor.kill()
            raise
        async with self._parts.daemon.store.lent():
            try:
                successor.proceed()
                return successor, await successor.expect(protocol.Answering)
            except BaseException:
                successor.kill()
                raise

    def _inheritance(self, link: int, log: int) -> protocol.Inheritance:
        descriptors = link, log, self._lock, self._control.fileno(), self._mains_end.fileno()
        if self._parts.resolver and self._cache is None:
            self._cache = memory_file("cache")
        sockets, user = self._parts.listeners.records(), self._parts.daemon.config.server.user
        readers = self._parts.pool.readers
        xdp = self._parts.listeners.xdp.records() if self._parts.listeners.xdp else []
        return protocol.Inheritance(
            *descriptors, sockets, guarded.remembered(), self._state_dir, user, xdp, readers, self._cache
        )

    async def _retire(self, successor: Successor, answering: protocol.Answering) -> None:
        """The successor checks every zone once we take no more queries, so a NOTIFY that we took is not missed."""
        parts, self._successor = self._parts, successor
        parts.daemon.stop("the daemon has restarted; try again")
        self._tasks.cancel("addresses", "scrubber", "stand-in")
        self._mains_end.send(successor.pid.to_bytes(8))
        if self._own_end:
            stand_in.adopt_orphans()
        await self._supervisor.assign([])
        for sock in self._control, *parts.listeners.stop_using(still_used=answering.sockets):
            trio.lowlevel.notify_closing(sock)
            sock.close()
        if parts.resolver:
            await parts.resolver.stop_listening()
        if self._cache is not None:
            if parts.resolver:
                await parts.resolver.save_cache(self._cache)
            os.close(self._cache)
        if parts.pool.workers:  # The youngest has the settings that are in force.
            await self._supervisor.retire_others(parts.pool.workers[-1].spec.settings)
        await parts.traffic.hand_over()
        successor.proceed()

    async def _finish(self, successor: Successor) -> None:
        """Serve the open connections, until they end, time runs out, or the successor stops or dismisses us."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._wait_until_idle, nursery.cancel_scope)
            await trio.lowlevel.wait_readable(successor.link)
            nursery.cancel_scope.cancel()
        if self._predecessor:
            await takeover.dismiss(self._predecessor)
        self._lifetime.cancel()

    async def _wait_until_idle(self, waiting: trio.CancelScope) -> None:
        quiet_turns = 0
        with trio.move_on_after(TIME_TO_FINISH):
            while quiet_turns < 2:  # A connection that a worker has just passed to us shows only at the next turn.
                await trio.sleep(_POLL)
                self._parts.daemon.store.notice_commits()
                quiet_turns = 0 if await self._is_busy() else quiet_turns + 1
        waiting.cancel()

    async def _is_busy(self) -> bool:
        parts = self._parts
        if parts.pool.workers or stream.open_connections():
            return True
        if self._predecessor and not takeover.has_left(self._predecessor):
            return True
        return bool(parts.resolver and (await parts.resolver.status()).in_progress)
