"""`secondaryd graph`: draw a zone's transfer graph."""

__all__ = ["command", "sources", "text"]
