"""Questions from clients: listeners, responses, and the cache of finished responses."""

__all__ = ["connections", "datagrams", "dispatcher"]
