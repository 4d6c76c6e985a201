"""What a zone's content means: catalogs, changes, zone files and verification. It knows nothing of the store."""

__all__ = ["change", "errors", "masterfile", "produced", "verify"]
