"""Following primaries: SOA checks, incoming transfers and the expire timer.

`machine` decides what to do for one zone, with no I/O. `follower` carries that out through `driver`, which does the
I/O for all the zones of one primary.
"""

__all__ = ["follower", "questions", "timers"]
