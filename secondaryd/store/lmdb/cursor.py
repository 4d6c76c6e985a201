"""The cursor through which queries and transfers are answered."""

import struct

import lmdb

ROW_HEAD = struct.Struct("!HI")  # The lengths of a key and of its value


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

    def rows(self, start: bytes, prefix: bytes, size: int) -> tuple[bytes, bytes]:
        """Rows with a key prefix from `start` on, until they fill `size` bytes; and the next such key, or b"".

        The rows lie end to end, each as ROW_HEAD, key and value. It leaves the cursor anywhere.
        """
        rows = bytearray()
        for key, value in self._cursor if self._cursor.set_range(start) else ():
            if not key.startswith(prefix):
                break
            if len(rows) >= size:
                return bytes(rows), key
            rows += ROW_HEAD.pack(len(key), len(value)) + key + value
        return bytes(rows), b""
