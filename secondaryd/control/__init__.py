"""The control socket, and status in words."""

__all__ = ["client", "graph", "health", "protocol", "readable", "server", "web", "wording"]
