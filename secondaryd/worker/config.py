"""All that a worker is told. It holds no TSIG key and no list of zones."""

from typing import NamedTuple

from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateRule

# What a worker tells main
READY = b"r"
RETIRED = b"d"


class AnswerSettings(NamedTuple):
    """How to answer. When it changes, the workers are replaced. The limits on connections are one worker's share."""

    policy: Policy
    rate_rule: RateRule | None
    proxies: tuple[tuple[bytes, int], ...]
    connections: int
    connections_per_source: int
    log_format: str
    log_level: str


class WorkerConfig(NamedTuple):
    """`row` is the worker's row in the shared counters. The other integers are descriptors that it inherits."""

    settings: AnswerSettings
    state_dir: str
    clock_offset: float
    secret: bytes
    shared: int
    row: int
    channels: tuple[int, ...]
    udp: tuple[int, ...]
    tcp: tuple[int, ...]
