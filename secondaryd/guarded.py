"""Files that may be readable only by root: keys and certificates."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from secondaryd import log


class GuardedFile(NamedTuple):
    """A file as it was last read. Its form is part of what one version hands over to the next in a restart."""

    path: bytes
    modified: int | None
    content: bytes


_last_read: dict[bytes, GuardedFile] = {}  # One for each that a configuration has named.


def read_guarded(path: Path, read: Callable[[Path], bytes]) -> bytes:
    """`read(path)`; or, once privileges are dropped, what that gave before. Raises OSError."""
    name, modified = os.fsencode(path), _modified(path)
    try:
        _last_read[name] = GuardedFile(name, modified, read(path))
    except PermissionError:
        if name not in _last_read:
            raise
        if modified not in (None, _last_read[name].modified):
            log.warning("changed file not read", file=path, reason="only root may read it, so stop and start again")
    return _last_read[name].content


def remembered() -> list[GuardedFile]:
    return list(_last_read.values())


def remember(files: Iterable[GuardedFile]) -> None:
    _last_read.update((file.path, file) for file in files)


def _modified(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None
