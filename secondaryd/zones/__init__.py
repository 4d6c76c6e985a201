"""The zones that we serve: their one writer, their settings, their files, their versions and their expiry."""

__all__ = [
    "added",
    "admission",
    "edits",
    "events",
    "expiry",
    "loading",
    "local",
    "obeying",
    "relisting",
    "removed",
    "report",
    "roster",
    "seed",
    "shrink",
    "signatures",
    "sources",
    "state",
    "table",
    "verification",
    "versions",
]
