"""Serial number arithmetic (RFC 1982)."""


def is_newer(serial: int, than: int) -> bool:
    """Of two serials exactly half the circle apart, neither is newer."""
    return 0 < (serial - than) & 0xFFFFFFFF < 0x80000000


def is_behind(serial: int, other: int) -> bool:
    """Whether it is neither the same nor newer. Unlike `is_newer`, this holds for one that is half the circle away."""
    return serial != other and not is_newer(serial, other)


def distance(later: int, earlier: int) -> int:
    """The shorter way round the circle, negative if that is backwards. Times in signatures wrap in the same way."""
    return (later - earlier + 0x80000000 & 0xFFFFFFFF) - 0x80000000
