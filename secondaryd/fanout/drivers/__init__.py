"""One driver for each protocol by which a cache can be flushed."""

__all__ = ["base", "choose", "keyfile", "native"]
