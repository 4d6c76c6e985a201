"""The settings that shape a response."""

from typing import NamedTuple

from secondaryd.wire.constants import DEFAULT_PAYLOAD


class Policy(NamedTuple):
    """Without a `cookie_secret` cookies are ignored, and without `nsid` that option is."""

    udp_payload: int = DEFAULT_PAYLOAD
    nsid: bytes = b""
    cookie_secret: bytes = b""
    tcp_idle: float = 10.0
    spare_cookie_secret: bytes = b""
    forwards_updates: bool = False  # Whether any zone may, so that main must see each UPDATE.
    identity: bytes = b""
    version: bytes = b""
