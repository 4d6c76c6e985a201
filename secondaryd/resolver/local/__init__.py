"""What the resolver says without asking anyone: special-use zones and the operator's own records."""

__all__ = ["data", "files", "special"]
