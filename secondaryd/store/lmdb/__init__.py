"""The LMDB file: its transactions, its pages and its room on the disk."""

__all__ = ["compaction", "cursor", "database", "examination", "readers", "room", "transaction", "undo"]
