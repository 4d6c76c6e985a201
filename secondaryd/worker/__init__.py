"""The process that answers queries from a read-only view of the store."""

__all__ = ["config", "counters", "handover", "tap"]
