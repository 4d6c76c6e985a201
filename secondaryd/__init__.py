"""An authoritative secondary DNS server."""

__version__ = "0.2.0"
