"""The caching resolver: its engine, its listeners, the EXPIRE receiver and cache sharing."""

__all__ = ["config", "engine", "process", "report"]
