"""Taking a copy of the store, and putting one in its place."""

__all__ = ["file", "flush_owed", "restore", "take"]
