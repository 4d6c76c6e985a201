"""The commands. They reach a running daemon only through its control socket or its HTTP listener."""

__all__ = ["main"]
