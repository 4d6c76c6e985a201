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

# Places in a responder's counters; those before COUNT_UDP are RCODEs
COUNT_UDP: Final = 32
COUNT_TCP: Final = 33
COUNT_TRUNCATED: Final = 34
COUNT_LIMITED: Final = 35
COUNT_DROPPED: Final = 36
COUNT_UNTAPPED: Final = 37  # Copies for dnstap and `tail` that main had no room for
COUNTERS: Final = 40
