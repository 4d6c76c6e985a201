"""Time, tasks and child processes. It knows nothing of DNS."""

__all__ = [
    "background",
    "backoff",
    "child",
    "deferred",
    "gathering",
    "init",
    "memfd",
    "pace",
    "schedule",
    "slots",
    "tasks",
]
