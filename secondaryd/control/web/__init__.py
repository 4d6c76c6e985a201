"""The read-only HTTP listener: the status page, the JSON API and the metrics."""

__all__ = ["changing", "drawing", "http", "routes"]
