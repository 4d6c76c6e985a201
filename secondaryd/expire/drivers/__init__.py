"""A driver for each kind of cache: flushes in, that cache's own protocol out."""
