"""Serial number arithmetic (RFC 1982)."""


def is_newer(serial: int, than: int) -> bool:
    """Of two serials exactly half the circle apart, neither is newer."""
    return 0 < (serial - than) & 0xFFFFFFFF < 0x80000000
