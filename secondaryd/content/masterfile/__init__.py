"""Zone files: reading, writing and warnings."""

__all__ = ["fingerprint", "lint", "rdata", "read", "windows", "write"]
