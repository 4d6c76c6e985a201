"""`secondaryd demo`: several daemons on loopback, and a story told with them."""

__all__ = ["command"]
