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
        self._was_full = False

    def note_turn(self, largest: int) -> None:
        """A batch that filled up during a pause does not show that the worker is behind."""
        is_full = largest == BATCH
        self.is_behind = is_full and not self.should_pause
        self.should_pause = not is_full and (largest >= HEAVY or self._was_full)
        self._was_full = is_full
