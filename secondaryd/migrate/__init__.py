"""Reading named.conf, nsd.conf and knot.conf, for `secondaryd import`."""

__all__ = ["convert"]
