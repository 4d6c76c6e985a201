"""Starts worker processes. No event loop is needed, so they can be answering while main is still loading one."""

import os
import selectors
import socket
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from secondaryd.answer.codes import COUNT_TICKS, COUNT_UNTAPPED
from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateLimiter, RateRule
from secondaryd.answer.zone_counts import ZoneCounts
from secondaryd.config.schema import Config
from secondaryd.daemon.listeners import Listeners, Protocol
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.prefixes import pack_networks
from secondaryd.runtime.child import Child
from secondaryd.wire.tsig import ALGORITHMS
from secondaryd.worker.config import TAKE_QUEUES, AnswerSettings, WorkerConfig, send
from secondaryd.worker.counters import MAX_ROWS, SharedCounters
from secondaryd.worker.handover import open_channels

if TYPE_CHECKING:
    from secondaryd.daemon.xdp import QueueShare
    from secondaryd.net.tls_context import Identity

_PROTOCOLS: tuple[Protocol, ...] = "udp", "tcp", "tls", "quic"
_WORKER = "secondaryd.worker.launch:launch"
_LONGEST_HEAD_START = 1.0
RESOLVER_ROW = 1  # Of the shared counters. Workers have those after it.


class WorkerSpec(NamedTuple):
    """The settings and sockets of one worker. A worker that replaces it gets the same."""

    settings: AnswerSettings
    udp: tuple[socket.socket, ...]
    tcp: tuple[socket.socket, ...]
    tls: tuple[socket.socket, ...]
    quic: tuple[socket.socket, ...]
    queues: "tuple[QueueShare, ...]" = ()


class WorkerProcess:
    """One worker process. On its child's link, it says how far it has come."""

    def __init__(self, spec: WorkerSpec, row: int, child: Child) -> None:
        self.spec = spec
        self.row = row
        self.child = child
        self.retiring = False
        self.unconfirmed = 0
        self.holds_queues = False  # Until it has confirmed its retirement or is dead, nobody else may have them.
        self.diverted: list[QueueShare] = []

    def offer_queues(self) -> None:
        self.holds_queues = True
        with suppress(OSError):
            send(self.child.link, TAKE_QUEUES)

    def divert_queues(self) -> None:
        """Call it when it has taken them."""
        if not self.retiring:
            self.diverted = [share for share in self.spec.queues if share.divert()]

    def restore_queues(self) -> None:
        """Send their queries to the ordinary sockets."""
        while self.diverted:
            self.diverted.pop().restore()

    def retire(self, settings: AnswerSettings) -> None:
        """Have it give up its sockets, and finish its connections under these settings. It confirms each call."""
        self.restore_queues()
        self.retiring = True
        self.unconfirmed += 1
        with suppress(OSError):
            send(self.child.link, settings)


class WorkerPool:
    def __init__(
        self, config: Config, shared: SharedCounters, clock_offset: float, secret: bytes, readers: int
    ) -> None:
        self.readers = readers  # The descriptor of the store's table of readers
        self._state_dir, self._clock_offset, self._secret = config.server.state_dir, clock_offset, secret
        self._shared = shared
        self._session_secret = os.urandom(32)
        self.channels, self._worker_channels = open_channels()
        self.workers: list[WorkerProcess] = []
        self._zone_counts: dict[int, ZoneCounts] = {}  # By row. A row's counts outlast its worker.
        self.switch_tap = shared.switch_tap
        self.known_hosts = shared.known_hosts(secret)

    def policy(self, config: Config) -> Policy:
        server = config.server
        secret = (server.cookie_secret or self._secret) if server.cookies else b""
        nsid, spare = (server.nsid or "").encode(), server.spare_cookie_secret or b""
        forwards_updates = any(zone.forward_updates for zone in config.zone_settings())
        texts = (server.identity or "").encode(), (server.version or "").encode()
        return Policy(server.udp_payload, nsid, secret, config.limits.tcp_idle, spare, forwards_updates, *texts)

    def counters(self) -> memoryview:
        """The main process's own row of counters."""
        return self._shared.row(0)

    def totals(self) -> list[int]:
        """The counters of all processes, added up."""
        return self._shared.totals()

    def zone_counts(self, row: int = 0) -> ZoneCounts:
        if row not in self._zone_counts:
            self._zone_counts[row] = self._shared.zone_counts(row, self._secret)
        return self._zone_counts[row]

    def queries_for(self, origin: bytes) -> int:
        return sum([counts.of(origin) for counts in self._zone_counts.values()])

    def untapped(self) -> int:
        return self.totals()[COUNT_UNTAPPED]

    def ticks_of(self, worker: WorkerProcess) -> int:
        return self._shared.row(worker.row)[COUNT_TICKS]

    def answering(self) -> list[WorkerProcess]:
        return [worker for worker in self.workers if worker.child.is_sound and not worker.retiring]

    def limiter(self, config: Config) -> RateLimiter | None:
        """A rate limiter for the main process, which counts in the same table as the workers' do."""
        rule = _rate_rule(config)
        return RateLimiter(rule, self._secret, self._shared.rates) if rule else None

    def settings(self, config: Config, identity: "Identity | None") -> AnswerSettings:
        server, limits = config.server, config.limits
        return AnswerSettings(
            self.policy(config),
            _rate_rule(config),
            pack_networks(server.proxy_from),
            -(-limits.tcp_connections // server.workers),
            -(-limits.tcp_connections_per_source // server.workers),
            config.log.format,
            config.log.level,
            tuple((key.name, *ALGORITHMS[key.algorithm], key.secret) for key in config.keys.values()),
            identity,
            limits.transfer_idle,
        )

    def specs(self, settings: AnswerSettings, listeners: Listeners) -> list[WorkerSpec]:
        specs = []
        for index in range(listeners.workers):
            udp, tcp, tls, quic = (listeners.of("server", protocol, index) for protocol in _PROTOCOLS)
            specs.append(
                WorkerSpec(settings, udp, tcp, tls, quic, listeners.xdp.shares(index) if listeners.xdp else ())
            )
        return specs

    def spawn(self, spec: WorkerSpec, replaces: Child | None = None) -> WorkerProcess:
        """Raises SecondarydError."""
        row = min(
            set(range(RESOLVER_ROW + 1, MAX_ROWS)) - {worker.row for worker in self.workers}, default=MAX_ROWS - 1
        )
        self._shared.row(row)
        channels, udp, tcp, tls, quic = (
            tuple(sock.fileno() for sock in some)
            for some in (self._worker_channels, spec.udp, spec.tcp, spec.tls, spec.quic)
        )
        config = WorkerConfig(
            spec.settings,
            str(self._state_dir),
            self._clock_offset,
            self._secret,
            self._shared.fd,
            self.readers,
            row,
            channels,
            udp,
            tcp,
            tls,
            tuple((share.queue, share.mtu) for share in spec.queues),
            quic,
            self._session_secret,
        )
        try:
            self.zone_counts(row)
            queues = [descriptor for share in spec.queues for descriptor in (share.queue.fd, share.queue.memory)]
            descriptors = self._shared.fd, self.readers, *channels, *udp, *tcp, *tls, *quic, *queues
            child = Child(_WORKER, "secondaryd-worker", descriptors, replaces=replaces, bare=True)
        except OSError as error:
            raise SecondarydError(f"cannot start a worker: {reason(error)}") from None
        self.workers.append(worker := WorkerProcess(spec, row, child))
        try:
            send(child.link, config)
        except OSError:
            child.kill()  # Like any other that dies, it is replaced.
        return worker

    def for_resolver(self) -> tuple[str, float, int, int]:
        """What lets the resolver see as a worker does: the store's folder and clock, the shared memory, and a row."""
        self._shared.row(RESOLVER_ROW)
        return str(self._state_dir), self._clock_offset, self._shared.fd, RESOLVER_ROW

    def needs_processor(self) -> bool:
        """Whether the workers are falling behind, and main has no processor to itself."""
        return self._shared.take_backlog() and self._shares_processor()

    def _shares_processor(self) -> bool:
        return len(os.sched_getaffinity(0)) <= len(self.workers)

    def let_workers_start(self) -> None:
        """If main has no processor to itself, block until a worker is ready, so that answers come back sooner."""
        if self._shares_processor():
            with selectors.PollSelector() as selector:
                for worker in self.workers:
                    selector.register(worker.child.link, selectors.EVENT_READ)
                selector.select(_LONGEST_HEAD_START)

    def reap(self, worker: WorkerProcess) -> int:
        """End a worker, if it has not ended, and return its exit status."""
        self.workers.remove(worker)
        worker.restore_queues()
        return worker.child.reap()

    def close(self) -> None:
        for worker in list(self.workers):
            worker.child.kill()  # It holds nothing that is worth waiting for.
            self.reap(worker)


def _rate_rule(config: Config) -> RateRule | None:
    if (rate := config.rate_limit) is None:
        return None
    return RateRule(
        rate.responses_per_second, rate.slip, rate.ipv4_prefix, rate.ipv6_prefix, pack_networks(rate.exempt)
    )
