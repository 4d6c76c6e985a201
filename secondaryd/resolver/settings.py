"""What the engine is told: where to ask, whom to trust, and how much to keep."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from secondaryd.net.address import Endpoint
from secondaryd.wire.constants import DEFAULT_PAYLOAD
from secondaryd.wire.record import Record


class UpstreamServer(NamedTuple):
    """`host` is a numeric address. With `tls`, the certificate must be for `tls_name`, or else for `host`.

    Without a `source` of its own, it is asked from the one in the settings.
    """

    host: str
    port: int = 53
    tls: bool = False
    tls_name: str | None = None
    tls_ca: Path | None = None
    source: str | None = None

    def __str__(self) -> str:
        return str(Endpoint(self.host, self.port))


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """Names are in wire format, times in seconds and sizes in bytes.

    `serve_stale` is how long past its TTL an answer may stand in for servers that fail.
    `ipv4`, `ipv6` and `referral_port` concern root hints and referrals, not stubs and forwarders.
    `sources` are the local addresses to ask from, at most one of each family.
    """

    stubs: Mapping[bytes, tuple[UpstreamServer, ...]] = field(default_factory=dict)
    forwarders: Mapping[bytes, tuple[UpstreamServer, ...]] = field(default_factory=dict)
    root_hints: tuple[UpstreamServer, ...] = ()
    trust_anchors: tuple[Record, ...] = ()
    negative_trust_anchors: frozenset[bytes] = frozenset()
    max_clock_skew: float = 43200
    local_records: tuple[Record, ...] = ()
    special_zones: frozenset[bytes] = frozenset()
    filter_private: bool = False
    private_names: frozenset[bytes] = frozenset()
    local_zones: bool = False
    prefetch: bool = False
    priming: bool = False
    cache_size: int = 64 << 20
    serve_stale: float = 0
    min_ttl: float = 0
    max_ttl: float = 86400
    minimise: bool = True
    aggressive: bool = True
    ipv4: bool = True
    ipv6: bool = True
    referral_port: int = 53
    sources: tuple[str, ...] = ()
    payload: int = DEFAULT_PAYLOAD

    def may_reach(self, host: str) -> bool:
        return self.ipv6 if ":" in host else self.ipv4
