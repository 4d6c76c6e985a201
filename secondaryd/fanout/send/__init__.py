"""Emptying the outboxes: when to send, in what order and how fast."""

__all__ = ["check", "delivery", "indexer", "report", "sender", "upkeep", "watch"]
