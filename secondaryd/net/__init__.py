"""Sockets, streams, TLS, QUIC, HTTPS and access lists. It knows nothing of zones."""

__all__ = [
    "acl",
    "address",
    "batch",
    "client",
    "doh",
    "exchange",
    "hosts",
    "plain",
    "ports",
    "prefixes",
    "proxy",
    "quic",
    "ratelimit",
    "sockets",
    "stream",
    "tls",
    "tls_context",
    "tls_server",
    "trust",
]
