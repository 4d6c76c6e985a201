"""The commands. They reach a running daemon through its control socket or its HTTP listener. A few read its store."""

__all__ = ["main"]
