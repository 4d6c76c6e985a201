"""The commands that show, stop and undo changes to a zone: history, diff, hold, release, rollback and purge."""

__all__ = ["commands"]
