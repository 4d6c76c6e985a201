"""Starts worker processes. No event loop is needed, so they can be answering while main is still loading one."""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple

from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateLimiter, RateRule
from secondaryd.config.schema import Config
from secondaryd.daemon.listeners import Listeners
from secondaryd.errors import SecondarydError, reason
from secondaryd.worker.config import RETIRE, AnswerSettings, WorkerConfig
from secondaryd.worker.counters import MAX_ROWS, SharedCounters
from secondaryd.worker.handover import open_channels

_LAUNCH = "import sys; sys.path[:] = sys.argv[2:]; from secondaryd.worker.main import main; main()"
_HOME = str(Path(__file__).parents[2])  # Without `site`, which is slow, an editable install is not on the path.


class WorkerSpec(NamedTuple):
    """One worker's job. Whoever holds it next does the same."""

    manner: AnswerSettings
    udp: tuple[socket.socket, ...]
    tcp: tuple[socket.socket, ...]


class WorkerProcess:
    """One worker process. Its leash becomes readable when it is ready, and again when it ends."""

    def __init__(self, post: WorkerSpec, row: int, process: "subprocess.Popen[bytes]", leash: socket.socket) -> None:
        self.post, self.row, self.process, self.leash = post, row, process, leash
        self.ready = self.retiring = False

    def retire(self) -> None:
        self.retiring = True
        with suppress(OSError):
            self.leash.send(RETIRE)


class WorkerPool:
    def __init__(self, config: Config, board: SharedCounters, clock_offset: float, secret: bytes) -> None:
        self._state_dir, self.board, self._clock_offset, self._secret = (
            config.server.state_dir,
            board,
            clock_offset,
            secret,
        )
        self.channels, self._far_channels = open_channels()
        self.hands: list[WorkerProcess] = []

    def policy(self, config: Config) -> Policy:
        server = config.server
        secret = (server.cookie_secret or self._secret) if server.cookies else b""
        nsid, spare = (server.nsid or "").encode(), server.spare_cookie_secret or b""
        return Policy(server.udp_payload, nsid, secret, config.limits.tcp_idle, spare)

    def limiter(self, config: Config) -> RateLimiter | None:
        """For main, on the table that the workers use."""
        rule = _rate_rule(config)
        return RateLimiter(rule, self._secret, self.board.rates) if rule else None

    def posts(self, config: Config, listeners: Listeners) -> list[WorkerSpec]:
        server, limits = config.server, config.limits
        manner = AnswerSettings(
            self.policy(config),
            _rate_rule(config),
            _packed(server.proxy_from),
            -(-limits.tcp_connections // server.workers),
            -(-limits.tcp_connections_per_source // server.workers),
            config.log.format,
            config.log.level,
        )
        workers = range(server.workers if server.listen else 0)
        return [WorkerSpec(manner, listeners.of("udp", worker), listeners.of("tcp", worker)) for worker in workers]

    def hire(self, post: WorkerSpec) -> WorkerProcess:
        """Raises SecondarydError."""
        row = min(set(range(1, MAX_ROWS)) - {hand.row for hand in self.hands}, default=MAX_ROWS - 1)
        self.board.row(row)
        channels, udp, tcp = (
            tuple(sock.fileno() for sock in some) for some in (self._far_channels, post.udp, post.tcp)
        )
        orders = WorkerConfig(
            post.manner, str(self._state_dir), self._clock_offset, self._secret, self.board.fd, row, channels, udp, tcp
        )
        try:
            leash, far_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            with far_end:
                leash.send(pickle.dumps(orders))
                command = [sys.executable, "-S", "-c", _LAUNCH, "secondaryd-worker", *sys.path, _HOME]
                process = subprocess.Popen(
                    command, stdin=far_end.fileno(), pass_fds=(self.board.fd, *channels, *udp, *tcp)
                )
        except OSError as error:
            raise SecondarydError(f"cannot start a worker: {reason(error)}") from None
        self.hands.append(hand := WorkerProcess(post, row, process, leash))
        return hand

    def needs_processor(self) -> bool:
        """Whether the workers are falling behind, and main has no processor to itself."""
        return self.board.take_backlog() and len(os.sched_getaffinity(0)) <= len(self.hands)

    def dismiss(self, hand: WorkerProcess) -> int:
        """End a worker, if it has not ended, and return its exit status."""
        self.hands.remove(hand)
        hand.leash.close()
        try:
            return hand.process.wait(0.2)
        except subprocess.TimeoutExpired:
            hand.process.kill()
            return hand.process.wait()

    def close(self) -> None:
        for hand in list(self.hands):
            hand.process.kill()  # It holds nothing that is worth waiting for.
            self.dismiss(hand)


def _rate_rule(config: Config) -> RateRule | None:
    if (rate := config.rate_limit) is None:
        return None
    return RateRule(rate.responses_per_second, rate.slip, rate.ipv4_prefix, rate.ipv6_prefix, _packed(rate.exempt))


def _packed(networks: Iterable[IPv4Network | IPv6Network]) -> tuple[tuple[bytes, int], ...]:
    return tuple((network.network_address.packed, network.prefixlen) for network in networks)
