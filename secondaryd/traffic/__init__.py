"""Seeing the traffic of the authoritative server and the resolver: dnstap, and `secondaryd tail`."""

__all__ = ["monitor", "observed", "outputs", "tail"]
