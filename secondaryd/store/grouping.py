"""How long a commit waits for more jobs to share it. Each commit costs a sync, however little it holds. No I/O."""

from collections.abc import Callable

FEW = 2
SMALL_GROUP = 4
CROWD = 64  # So many jobs share a commit only in a cold start, or when all zones change.
LARGE_GROUP = 200  # Jobs that come so fast would use up their quota of memory in a long gap, and stop.
TIMES_AS_LONG = 8  # As the last commit took
LONGEST_GAP = 0.025
LONGEST_CROWD_GAP = 0.1
FULL_GAP = 0.1  # An idle worker holds freed pages for half a second, and a full store has few others.
CROWD_PAUSE = 0.05
CROWD_PAUSES = 5


class Grouping:
    """No commit begins before `not_before`. One that no task is waiting for may pause a few times more."""

    def __init__(self) -> None:
        self.not_before = 0.0
        self.expects_crowd: Callable[[int], bool] = lambda _: False  # Whether many jobs are coming, besides so many

    def note_commit(self, jobs: int, began: float, now: float, *, is_nearly_full: bool) -> None:
        longest = LONGEST_GAP if jobs > FEW else 0.0
        if jobs < LARGE_GROUP and (jobs >= CROWD or self.expects_crowd(0)):
            longest = LONGEST_CROWD_GAP
        self.not_before = now + (FULL_GAP if is_nearly_full else min(TIMES_AS_LONG * (now - began), longest))

    def is_worth_a_pause(self, jobs: int) -> bool:
        return SMALL_GROUP < jobs < LARGE_GROUP and self.expects_crowd(jobs)
