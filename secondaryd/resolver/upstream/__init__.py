"""Choosing other servers, asking them, and reading their replies."""

__all__ = ["client", "fetcher", "reply", "servers", "transport"]
