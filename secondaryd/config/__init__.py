"""The settings: how each is declared, read, checked and documented."""

__all__ = [
    "advice",
    "braces",
    "caches",
    "http",
    "includes",
    "keys",
    "load",
    "problems",
    "remotes",
    "resolver",
    "schema",
    "setting",
    "tables",
    "values",
    "zones",
]
