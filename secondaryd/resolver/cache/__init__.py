"""What the resolver remembers, and how an EXPIRE message makes it forget. No I/O."""

__all__ = ["cache", "entry", "markers", "rings", "rrset", "snapshot", "spans"]
