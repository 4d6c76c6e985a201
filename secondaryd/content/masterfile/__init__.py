"""Zone files: reading, writing and warnings."""

__all__ = ["fingerprint", "lint", "read", "windows", "write"]
