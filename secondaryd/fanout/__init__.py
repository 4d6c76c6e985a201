"""Telling caches of changes: the plan for a change, the outbox, and the senders that empty it."""

__all__ = ["drivers", "manual", "originator", "outbox", "plan", "request"]
