"""The one decoder for files that people edit: any byte-order mark, UTF-16, and any kind of line end.

Bytes that are not UTF-8 are kept as marks, since they do no harm in a comment. A parser asks `is_garbled` of the
text that it really uses.
"""

import codecs
import errno
import io
import re
from pathlib import Path
from typing import TextIO

MAX_TEXT = 1 << 28
GARBLED = "has bytes that are not UTF-8; save the file as UTF-8"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff\ufffd]")


def open_text(path: Path) -> TextIO:
    """Lines end in "\\n" whatever the file has. Raises OSError."""
    file = open(path, "rb")  # noqa: SIM115 (the caller closes it)
    try:
        encoding = _encoding(file.peek(4)[:4])
    except OSError:
        file.close()
        raise
    return io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) == 4 and start[1::2] == b"\0\0" and all(start[::2]):
        return "utf-16-le"
    if len(start) == 4 and start[::2] == b"\0\0" and all(start[1::2]):
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, limit: int = MAX_TEXT) -> str:
    """A whole file of at most `limit` characters. Raises OSError."""
    pieces, size = [], 0
    with open_text(path) as file:
        while piece := file.read(1 << 20):
            pieces.append(piece)
            if (size := size + len(piece)) > limit:
                raise OSError(errno.EFBIG, f"it is longer than {limit:,} characters", str(path))
    return without_marks("".join(pieces))


def without_marks(text: str) -> str:
    """Drop what joining files leaves at the start of a line, and what DOS leaves at the end of a file."""
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def is_garbled(text: str) -> bool:
    return not text.isascii() and _UNDECODED.search(text) is not None
