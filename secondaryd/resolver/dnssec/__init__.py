"""DNSSEC validation."""

__all__ = ["aggressive", "anchors", "sentinel", "signatures", "spans", "validator"]
