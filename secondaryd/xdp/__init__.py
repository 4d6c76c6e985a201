"""UDP through AF_XDP, past the kernel's network stack. It knows nothing of zones or workers."""

__all__ = ["attachment", "errors", "interfaces", "queue", "record", "requirements"]
