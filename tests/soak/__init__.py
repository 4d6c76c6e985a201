"""Faults and limits against the running daemon. `python -m tests.soak --help` runs them at full size."""
