"""A worker process. It answers from the store, and ends when main's end of its standard input closes.

It has a loop of its own on epoll: a turn of trio's costs as much as a dozen queries.
"""

import pickle
import select
import signal
import socket
from contextlib import suppress

from secondaryd.net.batch import BATCH
from secondaryd.store.database import Database
from secondaryd.worker.config import READY, RETIRE, WorkerConfig
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.datagrams import UdpServer
from secondaryd.worker.handover import Channels
from secondaryd.worker.streams import TcpServer
from secondaryd.worker.view import StoreView

TICK = 0.5
RETIREMENT = 30.0
_LAST_BATCHES = 256


class Worker:
    def __init__(self, leash: socket.socket, orders: WorkerConfig) -> None:
        self._leash = leash
        self._idle_limit = orders.manner.policy.tcp_idle
        self._board = SharedCounters(orders.board)
        database = Database(orders.state_dir, readonly=True, check_length=False)  # Main has checked.
        self._desk = StoreView(orders, self._board, database)
        channels = Channels(*[_inherit(fd) for fd in orders.channels])
        self._poller = select.epoll()
        self._sockets = {fd: _inherit(fd) for fd in (*orders.udp, *orders.tcp)}
        self._udp = {fd: UdpServer(self._sockets[fd], self._desk, channels) for fd in orders.udp}
        self._streams = TcpServer(self._poller, self._desk, channels, orders.manner)
        self._leave_at: float | None = None
        for fd in leash.fileno(), *self._sockets:
            self._poller.register(fd, select.EPOLLIN)

    def run(self) -> None:
        desk, udp, sockets, streams, poll = self._desk, self._udp, self._sockets, self._streams, self._poller.poll
        leash, tick_at = self._leash.fileno(), 0.0
        while True:
            ready = poll(TICK, 64)
            for fd, _ in ready:
                if fd in udp:
                    if udp[fd].serve() == BATCH:
                        self._board.report_backlog()
                elif fd in sockets:
                    streams.accept(sockets[fd])
                elif fd != leash:
                    streams.serve(fd)
                elif self._leash.recv(1) == RETIRE:
                    self._retire()
                else:
                    return
            if not ready or desk.now >= tick_at:
                desk.catch_up()
                tick_at = desk.now + TICK
                streams.close_idle(desk.now - self._idle_limit)
                if self._leave_at is not None and (not streams.count() or desk.now >= self._leave_at):
                    return

    def _retire(self) -> None:
        """Others have taken over. Empty the sockets, which may be closing, and see our connections out."""
        for fd, sock in self._sockets.items():
            for _ in range(_LAST_BATCHES):
                if not (self._udp[fd].serve() if fd in self._udp else self._streams.accept(sock)):
                    break
            self._poller.unregister(sock)
            sock.close()
        self._sockets.clear()
        self._udp.clear()
        self._leave_at = self._desk.now + RETIREMENT


def _inherit(fd: int) -> socket.socket:
    sock = socket.socket(fileno=fd)
    sock.setblocking(False)
    return sock


def main() -> None:
    for number in signal.SIGINT, signal.SIGHUP, signal.SIGTERM:  # They are meant for main, if sent to the group.
        signal.signal(number, signal.SIG_IGN)
    leash = socket.socket(fileno=0)
    with suppress(ConnectionError):
        if orders := leash.recv(1 << 20):
            worker = Worker(leash, pickle.loads(orders))
            leash.send(READY)
            worker.run()


if __name__ == "__main__":
    main()
