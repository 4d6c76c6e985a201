"""Replacing a file so that a crash leaves the old one or the new one. Each function raises OSError."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from pathlib import Path


@contextmanager
def replacing(path: "Path", draft: "Path", mode: int = 0o666) -> Iterator[TextIO]:
    """The draft takes the place of `path` once the block has ended well and its text is on the disk."""
    try:
        with open(draft, "w", encoding="utf-8", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def sync_folder(folder: "str | Path") -> None:
    """Until this is done, a crash can undo the renaming of a file in it."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
