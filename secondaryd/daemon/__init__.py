"""The main process: start, reload, and supervision of the workers and the resolver."""

__all__ = ["crash", "credentials", "host", "main", "startup"]
