"""Files that may be readable only by root: keys and certificates."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from secondaryd import log
from secondaryd.textfile import read_text

MAX_GUARDED_TEXT = 1 << 20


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


def read_guarded_text(path: Path) -> str:
    """For a file that people edit. Raises OSError."""
    return read_guarded(path, _in_utf8).decode(errors="surrogateescape")


def _in_utf8(path: Path) -> bytes:
    return read_text(path, MAX_GUARDED_TEXT).encode(errors="surrogateescape")


def remembered() -> list[GuardedFile]:
    return list(_last_read.values())


def remember(files: Iterable[GuardedFile]) -> None:
    _last_read.update((file.path, file) for file in files)


def _modified(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None
