"""Seeing the authoritative server's traffic: dnstap, and `secondaryd tail`."""

__all__ = ["monitor", "observed", "outputs", "tail"]
