"""Following primaries: SOA checks, incoming transfers and the expire timer."""

__all__ = ["keeper", "questions", "timers", "upstream"]
