"""The cursor through which all zones are read in one view of the store."""

import lmdb

from secondaryd.store.keys import PREFIX_SIZE


class NodeCursor:
    """The cursor's methods are looked up once, because that costs as much as calling them."""

    def __init__(self, cursor: "lmdb.Cursor[bytes]") -> None:
        self._seek, self._key, self._value = cursor.set_range, cursor.key, cursor.value
        self._previous, self._last = cursor.prev, cursor.last
        self.bytes_kept = 0  # The zones' count of the nodes that they hold on to.

    def at_or_after(self, key: bytes) -> bytes:
        """Move to the first key that is not before `key`, and return it; b"" if there is none."""
        return self._key() if self._seek(key) else b""

    def at_or_before(self, key: bytes) -> bytes:
        """Move to the last key of the same zone and tree that is not after `key`, and return it; or b""."""
        found = self.at_or_after(key)
        if found == key:
            return found
        found = self._key() if (self._previous() if found else self._last()) else b""
        return found if shares(found, key, PREFIX_SIZE) else b""

    def node(self) -> bytes:
        return self._value()


def shares(key: bytes, other: bytes, count: int) -> bool:
    """Whether two keys have the same first `count` bytes."""
    if len(key) < count or len(other) < count:
        return False
    while count and key[count - 1] == other[count - 1]:
        count -= 1
    return not count
