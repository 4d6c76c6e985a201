"""Catalog zones (RFC 9432): reading their members, and following them."""

__all__ = ["following", "listing", "members", "producing"]
