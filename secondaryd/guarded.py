"""Files that may be readable only by root: keys and certificates."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from secondaryd import log

T = TypeVar("T")

_last_read: dict[tuple[Path, object], tuple[int | None, Any]] = {}  # One for each that a configuration has named.


def read_guarded(path: Path, read: Callable[[Path], T]) -> T:
    """`read(path)`; or, once privileges are dropped, what that gave before. Raises OSError."""
    modified = _modified(path)
    try:
        _last_read[path, read] = modified, read(path)
    except PermissionError:
        if (path, read) not in _last_read:
            raise
        if modified not in (None, _last_read[path, read][0]):
            log.warning("changed file not read", file=path, reason="only root may read it, so it takes a restart")
    content: T = _last_read[path, read][1]
    return content


def _modified(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None
