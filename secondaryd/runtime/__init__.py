"""Time, tasks and child processes. It knows nothing of DNS."""

__all__ = ["background", "backoff", "child", "gathering", "init", "memfd", "pace", "schedule", "slots", "tasks"]
