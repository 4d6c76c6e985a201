"""The set of zones that we serve: catalogs, loading files, and publishing new versions."""

__all__ = [
    "added",
    "added_list",
    "commands",
    "membership",
    "network",
    "refresh",
    "report",
    "serve",
    "state",
    "versions",
    "zones",
]
