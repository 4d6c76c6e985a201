"""The control socket, and status in words."""

__all__ = ["client", "graph", "health", "readable", "server", "web", "wording"]
