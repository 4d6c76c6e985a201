"""Trust anchors that follow their zone's key rollovers (RFC 5011)."""

__all__ = ["updater"]
