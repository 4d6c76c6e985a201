"""What we do for other secondaries: NOTIFY and outgoing transfers."""

__all__ = ["notify", "requests", "throttle"]
