"""The checks of DNSSEC: signatures, proofs of denial and trust anchors. No I/O."""

__all__ = ["aggressive", "anchors", "evidence", "sentinel", "signatures"]
