"""All that a worker is told. It has no list of zones."""

import pickle
import socket
from typing import TYPE_CHECKING, Any, NamedTuple

from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateRule
from secondaryd.answer.signing import KeyFields
from secondaryd.runtime.memfd import memory_file

if TYPE_CHECKING:
    from secondaryd.net.tls_context import Identity
    from secondaryd.xdp.queue import XdpQueue

# What a worker tells main
READY = b"r"
RETIRED = b"d"
QUEUES_TAKEN = b"x"

# What main tells a worker, besides its configuration and new settings
TAKE_QUEUES = b"X"


class AnswerSettings(NamedTuple):
    """How to answer. When it changes, the workers are replaced. The limits on connections are one worker's share."""

    policy: Policy
    rate_rule: RateRule | None
    proxies: tuple[tuple[bytes, int], ...]
    connections: int
    connections_per_source: int
    log_format: str
    log_level: str
    keys: tuple[KeyFields, ...] = ()
    identity: "Identity | None" = None
    transfer_idle: float = 30.0


class WorkerConfig(NamedTuple):
    """`row` is the worker's row in the shared counters. The other integers are descriptors that it inherits."""

    settings: AnswerSettings
    state_dir: str
    clock_offset: float
    secret: bytes
    shared: int
    readers: int
    row: int
    channels: tuple[int, ...]
    udp: tuple[int, ...]
    tcp: tuple[int, ...]
    tls: tuple[int, ...] = ()
    queues: "tuple[tuple[XdpQueue, int], ...]" = ()  # Of AF_XDP, each with its MTU. It leaves them alone until told.
    quic: tuple[int, ...] = ()
    session_secret: bytes = b""  # The same in all workers. Unlike `secret`, it is never stored.


def send(link: socket.socket, told: WorkerConfig | AnswerSettings | bytes) -> None:
    """With many keys it is larger than a message, so it goes in a file in memory. Raises OSError."""
    with open(memory_file("config"), "wb") as file:
        pickle.dump(told, file)
        file.flush()
        socket.send_fds(link, [b"c"], [file.fileno()], socket.MSG_DONTWAIT)


def receive(link: socket.socket) -> Any:
    """What `send` was given; None once main has gone."""
    if not (descriptors := socket.recv_fds(link, 1, 1)[1]):
        return None
    with open(descriptors[0], "rb") as file:
        file.seek(0)
        return pickle.load(file)
