"""The control socket, and status in words."""

__all__ = [
    "activity",
    "changes",
    "client",
    "commands",
    "graph",
    "handling",
    "health",
    "overview",
    "protocol",
    "readable",
    "server",
    "web",
    "wording",
]
