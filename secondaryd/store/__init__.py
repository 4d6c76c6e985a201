"""The LMDB store: versions of zones, their journal, the clock and commits."""

__all__ = [
    "clock",
    "collector",
    "committer",
    "database",
    "diff",
    "draft",
    "errors",
    "examination",
    "fingerprints",
    "header",
    "holds",
    "journal",
    "keys",
    "members",
    "node",
    "overlay",
    "snapshot",
    "store",
    "verified",
    "zone_list",
]
