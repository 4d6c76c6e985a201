"""How long to wait after failures."""

JITTER = 0.1
_MOST_DOUBLINGS = 30


def backed_off(failures: int, first: float, longest: float) -> float:
    """The wait after some failures in a row. It is `first` after one, and doubles until it reaches `longest`."""
    doublings = min(max(failures - 1, 0), _MOST_DOUBLINGS)
    return min(longest, first * (1 << doublings))


def with_jitter(wait: float, chance: float) -> float:
    """A wait that is a little shorter, and never longer. `chance` is a random number from 0 to 1."""
    return wait * (1 - JITTER * chance)
