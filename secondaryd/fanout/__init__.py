"""Telling caches of changes: the plan for a change, the outbox, and the senders that empty it."""

__all__ = [
    "aliases",
    "denials",
    "drivers",
    "flush",
    "keyfile",
    "manual",
    "originator",
    "plan",
    "queueing",
    "request",
]
