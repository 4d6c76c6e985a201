"""Checks of a zone, or of a change to it: its ZONEMD digest, its signatures and its denial chain."""

__all__ = ["changes", "signatures", "zonemd"]
