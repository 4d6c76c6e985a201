"""What the resolver's process inherits from main. `resolver_child.py` is the other side."""

import socket
from typing import TYPE_CHECKING

from secondaryd.daemon.pool import WorkerPool
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.worker.handover import QUEUE_BYTES

if TYPE_CHECKING:
    from secondaryd.resolver.process import Launch


class ResolverLauncher:
    def __init__(self, pool: WorkerPool, traffic: TrafficMonitor) -> None:
        self._pool = pool
        self._traffic = traffic
        self._ours, self._theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        self._theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, QUEUE_BYTES)

    def launch(self) -> "Launch":
        from secondaryd.resolver.process import Launch

        state_dir, clock_offset, shared, row = self._pool.for_resolver()
        traffic = self._theirs.fileno()
        inherited = state_dir, clock_offset, shared, row, self._pool.readers, traffic
        return Launch("secondaryd.daemon.resolver_child:main", (shared, self._pool.readers, traffic), inherited)

    async def collect_traffic(self) -> None:
        await self._traffic.collect(self._ours, is_for_resolver=True)
