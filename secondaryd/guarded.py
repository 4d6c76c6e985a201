"""Files that may be readable only by root: keys and certificates."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_last_read: dict[tuple[Path, object], Any] = {}  # One for each such file that a configuration has named.


def read_guarded(path: Path, read: Callable[[Path], T]) -> T:
    """`read(path)`; or, once privileges are dropped, what that gave before. Raises OSError."""
    try:
        _last_read[path, read] = read(path)
    except PermissionError:
        if (path, read) not in _last_read:
            raise
    content: T = _last_read[path, read]
    return content
