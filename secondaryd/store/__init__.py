"""The LMDB store: versions of zones, their journal, the clock and commits."""

__all__ = [
    "access",
    "additions",
    "backup",
    "checking",
    "clock",
    "committer",
    "data",
    "draft",
    "errors",
    "fingerprints",
    "header",
    "leases",
    "lmdb",
    "offline",
    "scrub",
    "store",
    "tables",
    "verified",
    "zone_list",
]
