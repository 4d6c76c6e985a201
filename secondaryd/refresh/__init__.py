"""Following primaries: SOA checks, incoming transfers and the expire timer.

`machine` decides what to do for one zone, with no I/O. `follower` carries that out, by leaving each `query` and
`transfer` in the queues of the primary's address.
"""

__all__ = ["follower", "outages", "questions", "timers"]
