"""The settings: how each is declared, read, checked and documented."""

__all__ = [
    "added",
    "advice",
    "braces",
    "caches",
    "dnstap",
    "environment",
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
    "xdp",
    "zones",
]
