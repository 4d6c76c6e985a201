"""The quick way to compare ordinary nodes. `plain_differences.pyx` takes the place of this module, which has none."""


def compare_plain(
    old: bytes, old_at: int, new: bytes, new_at: int, origin: bytes, lost: list[bytes], gained: list[bytes]
) -> tuple[int, int]:
    """Walk the packed rows of two generations from these places, and return where it stopped in each.

    It appends the records that differ, as `Difference.note` gives them. It may stop at any key.
    """
    return old_at, new_at
