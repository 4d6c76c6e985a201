"""Small numbers that the compiled modules share."""

from typing import Final

# How a walk towards a name ends
FOUND: Final = 0
MISSING: Final = 1
CUT: Final = 2
ALIAS: Final = 3

# What `Responder.respond` returns in place of a size
DROP: Final = 0
FOR_MAIN: Final = -1
DECLINED: Final = -2  # Only from `Shortcut.respond`

# Places in a responder's counters; those before COUNT_UDP are RCODEs
COUNT_UDP: Final = 32
COUNT_TCP: Final = 33
COUNT_TRUNCATED: Final = 34
COUNT_LIMITED: Final = 35
COUNT_DROPPED: Final = 36
COUNT_UNTAPPED: Final = 37  # Copies for dnstap and `tail` that main had no room for
COUNT_IPV6: Final = 38
COUNT_BYTES_IN: Final = 39
COUNT_BYTES_OUT: Final = 40
COUNT_TICKS: Final = 41  # A worker that is not hung adds to it twice a second.
COUNT_XDP: Final = 42  # Datagrams that came through AF_XDP
COUNT_TYPES: Final = 48  # Queries by type: 0 for any other, then 1 to 68, then 255 to 257
COUNTED_TYPES: Final = 72
COUNTERS: Final = COUNT_TYPES + COUNTED_TYPES
