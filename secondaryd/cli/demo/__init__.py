"""`secondaryd demo`: real daemons on loopback, and a tour of what they do."""
