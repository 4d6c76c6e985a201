"""The set of zones that we serve: catalogs, loading files, and publishing new versions."""

__all__ = [
    "added",
    "catalogs",
    "commands",
    "events",
    "expiry",
    "loading",
    "refresh",
    "relisting",
    "removed",
    "report",
    "roster",
    "seed",
    "serve",
    "state",
    "table",
    "verification",
    "versions",
]
