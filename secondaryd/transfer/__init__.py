"""The set of zones that we serve: catalogs, loading files, and publishing new versions."""

__all__ = [
    "added",
    "added_list",
    "causes",
    "commands",
    "membership",
    "refresh",
    "report",
    "serve",
    "state",
    "versions",
    "zones",
]
