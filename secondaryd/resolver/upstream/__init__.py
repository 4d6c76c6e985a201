"""Choosing other servers, asking them, and reading their replies."""

__all__ = ["client", "fetcher", "network", "servers", "transport"]
