"""The quick way to the responder's own bytes, for the commonest UDP queries. `batches.pyx` has the design."""

__all__ = ["batches"]
