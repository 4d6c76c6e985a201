"""A zone's records as they are stored: keys, nodes, differences and the journal."""

__all__ = [
    "collector",
    "compare",
    "detours",
    "diff",
    "digest",
    "journal",
    "keys",
    "node",
    "overlay",
    "patch",
    "rows",
    "serials",
    "snapshot",
]
