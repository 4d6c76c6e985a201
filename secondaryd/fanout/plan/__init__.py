"""What caches must drop after a change. No I/O."""

__all__ = ["aliases", "denials", "flush", "needs"]
