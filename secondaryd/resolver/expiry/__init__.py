"""The receiving end of EXPIRE messages. It touches no socket."""

__all__ = ["receiver"]
