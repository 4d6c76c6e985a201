"""Lets queries gather for a moment under heavy load, as a network card does with its interrupts. No I/O.

A worker that keeps up finds only a few queries at each turn. The system calls of a turn, and falling asleep and being
woken, then cost a quarter of its time.
"""

from secondaryd.net.batch import BATCH

PAUSE = 50e-6  # Linux's timer slack may add as much again.
HEAVY = 16  # With fewer in a batch, queries come too seldom for a pause to gather any, or their clients wait for us.


class Moderation:
    """Judges each turn of a worker's loop by its largest batch."""

    def __init__(self) -> None:
        self.should_pause = False
        self.is_behind = False

    def note_turn(self, largest: int) -> None:
        """A batch that filled up during a pause does not show that the worker is behind."""
        self.is_behind = largest == BATCH and not self.should_pause
        self.should_pause = HEAVY <= largest < BATCH
