"""A query and a view of the store in, the bytes of the response out. No I/O."""

__all__ = [
    "access",
    "codes",
    "policy",
    "query",
    "ratelimit",
    "responder",
    "response_cache",
    "shortcut",
    "signing",
    "zone_counts",
]
