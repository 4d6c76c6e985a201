"""A worker process. It answers from the store, and ends when main's end of its standard input closes.

It has a loop of its own: a turn of trio's costs as much as a dozen queries. The UDP sockets stay out of its epoll
set, which the kernel would otherwise visit for every datagram that is sent.
"""

import select
import signal
import socket
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from secondaryd.answer.codes import COUNT_TICKS, COUNT_XDP
from secondaryd.net.batch import MAX_DATAGRAM, open_batch
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.readers import ReaderTable
from secondaryd.wire.constants import MAX_MESSAGE
from secondaryd.worker.config import QUEUES_TAKEN, READY, RETIRED, TAKE_QUEUES, AnswerSettings, WorkerConfig, receive
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.datagrams import UdpServer
from secondaryd.worker.handover import Channels
from secondaryd.worker.moderation import PAUSE, Moderation
from secondaryd.worker.streams import TcpServer
from secondaryd.worker.tap import Tap
from secondaryd.worker.view import StoreView

if TYPE_CHECKING:
    from secondaryd.worker.quic import QuicServer
    from secondaryd.worker.tls import TlsSessions

TICK = 0.5
RETIREMENT = 30.0
_LAST_BATCHES = 256


class Worker:
    def __init__(self, parent: socket.socket, config: WorkerConfig) -> None:
        self._parent = parent
        self._idle_limit = config.settings.policy.tcp_idle
        self._shared = SharedCounters(config.shared)
        self._counters = self._shared.row(config.row)
        # Main has checked the length.
        table = ReaderTable(config.readers)
        database = Database(
            config.state_dir, readonly=True, check_length=False, leases=self._shared.leases, table=table
        )
        channels = Channels(*[_inherit(fd) for fd in config.channels])
        self._view = StoreView(config, self._shared, database, Tap(channels.traffic, self._shared.row(config.row)))
        self._poller = select.epoll()
        self._sockets = {fd: _inherit(fd) for fd in (*config.udp, *config.tcp, *config.tls)}
        self._secured = frozenset(config.tls)
        largest = MAX_MESSAGE if config.settings.policy.forwards_updates else MAX_DATAGRAM
        self._udp = {fd: UdpServer(open_batch(self._sockets[fd], largest), self._view, channels) for fd in config.udp}
        self._channels = channels
        self._queues = config.queues
        self._xdp: dict[int, UdpServer] = {}
        self._streams = TcpServer(self._poller, self._view, channels, config.settings, _tls(config))
        self._quic = _quic(config, self._view, channels)
        self._leave_at: float | None = None
        for fd in parent.fileno(), *config.tcp, *config.tls:
            self._poller.register(fd, select.EPOLLIN)
        self._outer = select.poll()
        for fd in *self._udp, self._poller.fileno(), *(self._quic.descriptors if self._quic else ()):
            self._outer.register(fd, select.POLLIN)

    def run(self) -> None:
        view, udp, streams, poll, tick_at = self._view, self._udp, self._streams, self._outer.poll, 0.0
        quic = self._quic
        moderation = Moderation()
        while True:
            ready = poll(1000 * (min(TICK, quic.turn()) if quic else TICK))
            largest = 0
            for fd, _ in ready:
                if fd in udp:
                    largest = max(largest, udp[fd].serve())
                elif fd in self._xdp:
                    largest = max(largest, self._serve_queue(fd))
                elif quic and fd in quic.descriptors:
                    quic.serve(fd)
                elif not self._serve_streams():
                    return
            moderation.note_turn(largest)
            if moderation.should_pause:
                select.select([], [], [], PAUSE)  # Under libfaketime, time.sleep fails.
            elif moderation.is_behind:
                self._shared.report_backlog()
            elif not ready:
                view.catch_up()
            if view.now >= tick_at:
                view.catch_up()
                tick_at = view.now + TICK
                self._counters[COUNT_TICKS] += 1
                self._expire_connections(view.now)
                if self._leave_at is not None and not streams.count() and not (quic and quic.count()):
                    return

    def _serve_queue(self, fd: int) -> int:
        count = self._xdp[fd].serve()
        self._counters[COUNT_XDP] += count
        return count

    def _take_queues(self) -> None:
        """No other worker has them now. If this fails, main does not divert their queries from the sockets."""
        from secondaryd.xdp.queue import open_rings

        listeners = [self._sockets[fd] for fd in self._udp]
        try:
            batches = {queue.fd: open_rings(queue, mtu, listeners) for queue, mtu in self._queues}
        except OSError as error:
            self._view.log().warning("xdp not in use", reason=f"a worker cannot map its queues: {error.strerror}")
            return
        for fd, batch in batches.items():
            self._xdp[fd] = UdpServer(batch, self._view, self._channels)
            self._outer.register(fd, select.POLLIN)
        self._parent.send(QUEUES_TAKEN)

    def _leave_queues(self) -> None:
        """Main has sent their queries back to the sockets. One that is still on its way waits for the next worker."""
        for fd in self._xdp:
            for _ in range(_LAST_BATCHES):
                if not self._serve_queue(fd):
                    break
            self._outer.unregister(fd)
        self._xdp.clear()
        for queue, _ in self._queues:
            queue.close()
        self._queues = ()

    def _serve_streams(self) -> bool:
        """Returns False once main has gone."""
        for fd, _ in self._poller.poll(0, 64):
            if fd in self._sockets:
                self._streams.accept(self._sockets[fd], fd in self._secured)
            elif fd != self._parent.fileno():
                self._streams.serve(fd)
            elif (told := receive(self._parent)) == TAKE_QUEUES:
                self._take_queues()
            elif told:
                self._retire(told)
                break  # The other events may be for sockets that are now closed.
            else:
                return False
        return True

    def _expire_connections(self, now: float) -> None:
        """A retired worker stays only for the transfers that it is relaying, whose time main limits."""
        streams = self._streams
        streams.close_idle(now - self._idle_limit)
        streams.close_expired(time.time())
        streams.relays.close_stalled(now)
        if self._quic:
            self._quic.sweep()
        if self._leave_at is not None and now >= self._leave_at:
            streams.close_all()
            streams.relays.finish()
            if self._quic:
                self._quic.finish()

    def _retire(self, settings: AnswerSettings) -> None:
        """Others have taken over. Empty the sockets, which may be closing, and serve our connections until they end."""
        self._view.reconfigure(settings)
        self._leave_queues()
        for fd, sock in self._sockets.items():
            for _ in range(_LAST_BATCHES):
                if not (self._udp[fd].serve() if fd in self._udp else self._streams.accept(sock, fd in self._secured)):
                    break
            (self._outer if fd in self._udp else self._poller).unregister(fd)
            sock.close()
        self._sockets.clear()
        self._udp.clear()
        self._streams.close_withdrawn(settings)
        if self._quic:
            for fd in self._quic.listening:
                self._outer.unregister(fd)
            self._quic.retire(settings.identity)
        self._leave_at = self._leave_at or self._view.now + RETIREMENT
        self._parent.send(RETIRED)


def _tls(config: WorkerConfig) -> "TlsSessions | None":
    if config.settings.identity is None or not config.tls:
        return None
    from secondaryd.worker.tls import TlsSessions

    return TlsSessions(config.settings.identity, config.session_secret)


def _quic(config: WorkerConfig, view: StoreView, channels: Channels) -> "QuicServer | None":
    if not config.quic:
        return None
    from secondaryd.worker.quic import QuicServer

    return QuicServer(map(_inherit, config.quic), view, channels, config.settings, config.session_secret)


def _inherit(fd: int) -> socket.socket:
    sock = socket.socket(fileno=fd)
    sock.setblocking(False)
    return sock


def main() -> None:
    for number in signal.SIGINT, signal.SIGHUP, signal.SIGTERM:  # They are meant for main, if sent to the group.
        signal.signal(number, signal.SIG_IGN)
    parent = socket.socket(fileno=0)
    with suppress(ConnectionError):
        if config := receive(parent):
            worker = Worker(parent, config)
            parent.send(READY)
            worker.run()
