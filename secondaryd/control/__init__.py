"""The control socket, and status in words."""

__all__ = [
    "activity",
    "changes",
    "client",
    "graph",
    "health",
    "overview",
    "protocol",
    "readable",
    "server",
    "web",
    "wording",
]
