"""What we do for other secondaries: NOTIFY and outgoing transfers; and relaying updates."""

__all__ = ["named_targets", "notices", "notify", "replies", "requests", "throttle", "updates"]
