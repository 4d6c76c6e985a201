"""An authoritative secondary DNS server."""

__version__ = "0.3.0"
