"""The caching resolver: its engine, its listeners, the EXPIRE receiver and cache sharing."""

__all__ = ["child", "config", "engine", "process", "report", "secondary"]
