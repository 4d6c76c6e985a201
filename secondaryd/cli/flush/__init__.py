"""`secondaryd flush`: flush caches by hand, or preview what a change would flush."""

__all__ = ["command"]
