"""The LMDB file: its transactions, its pages and its room on the disk."""

__all__ = ["cursor", "database", "examination", "room", "undo"]
