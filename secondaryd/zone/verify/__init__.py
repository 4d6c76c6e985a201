"""Checks of a whole zone: its ZONEMD digest, its signatures and its denial chain."""

__all__ = ["signatures", "zonemd"]
