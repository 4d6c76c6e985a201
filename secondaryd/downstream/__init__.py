"""What we do for other secondaries: NOTIFY and outgoing transfers; and relaying updates."""

__all__ = ["inquiry", "notify", "requests", "throttle", "updates"]
