"""An authoritative secondary DNS server."""

__version__ = "0.1.0"
