"""The stored backlog of each cache."""

__all__ = ["entry", "partials", "queueing", "stored"]
