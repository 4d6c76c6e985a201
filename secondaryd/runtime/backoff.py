"""How long to wait after failures."""

_MOST_DOUBLINGS = 30


def backed_off(failures: int, first: float, longest: float) -> float:
    """The wait after some failures in a row. It is `first` after one, and doubles until it reaches `longest`."""
    doublings = min(max(failures - 1, 0), _MOST_DOUBLINGS)
    return min(longest, first * (1 << doublings))
