"""Questions from clients: listeners, responses, and the response cache."""

__all__ = ["connections", "datagrams", "dispatcher", "meter", "response_cache", "watching"]
