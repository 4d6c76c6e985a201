"""What we do for other secondaries: NOTIFY and outgoing transfers; and relaying updates."""

__all__ = ["inquiry", "named_targets", "notify", "requests", "throttle", "updates"]
