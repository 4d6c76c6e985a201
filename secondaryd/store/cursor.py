"""The cursor through which queries are answered."""

import lmdb


class KeyCursor:
    """Finds keys in one table of one view, through LMDB's own cursor. `pages.pyx` does the same without it."""

    def __init__(self, cursor: "lmdb.Cursor[bytes]") -> None:
        self._cursor = cursor

    def get(self, key: bytes) -> bytes | None:
        """The value of a key. It leaves the cursor anywhere."""
        return self._cursor.get(key)

    def at_or_after(self, key: bytes) -> bytes:
        """Move to the first key that is not before `key`, and return it; b"" if there is none."""
        return self._cursor.key() if self._cursor.set_range(key) else b""

    def at_or_before(self, key: bytes) -> bytes:
        """Move to the last key that is not after `key`, and return it; b"" if there is none."""
        found = self.at_or_after(key)
        if found == key:
            return found
        return self._cursor.key() if (self._cursor.prev() if found else self._cursor.last()) else b""

    def value(self) -> bytes:
        """The value of the key that was last moved to."""
        return self._cursor.value()
