"""Whoever asks us."""

from typing import Literal, NamedTuple


class Client(NamedTuple):
    """The other end of a request, as far as its transport shows. A TSIG key belongs to the request instead.

    `names` are those in its verified certificate. If it showed one that does not verify, `distrust` says why.
    """

    host: str
    transport: Literal["udp", "tcp", "tls", "quic", "https"] = "udp"
    names: tuple[str, ...] = ()
    lacks_alpn: bool = False
    distrust: str | None = None

    @property
    def stream(self) -> bool:
        return self.transport != "udp"

    @property
    def tls(self) -> bool:
        """QUIC has TLS within it. RFC 9103 §7.1: without the ALPN token, a TLS connection counts as plain TCP."""
        return self.transport in ("tls", "quic") and not self.lacks_alpn
