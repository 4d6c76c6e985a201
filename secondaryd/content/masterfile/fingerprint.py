"""Tells that a zone file is the one already served, so that a restart or a reload need not parse it."""

import hashlib
from pathlib import Path

from secondaryd.runtime.pace import Pace

_INCLUDE = b"$include"
_FROM_WINDOWS = b"Database file", b"[AGE:"


async def fingerprint(path: Path) -> bytes | None:
    """None for a file that cannot be read, or that may include others."""
    digest, tail, pace = hashlib.sha256(), b"", Pace()
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.peek().replace(b"\0", b"")
            if any(sign in start for sign in _FROM_WINDOWS):  # What earlier releases stored of it may be wrong.
                digest.update(b"windows")
            while block := file.read(1 << 18):
                digest.update(block)
                tail = tail[-len(_INCLUDE) :]
                if b"$" in tail or b"$" in block:
                    tail += block.replace(b"\0", b"").lower()  # It may be UTF-16.
                if _INCLUDE in tail:
                    return None
                await pace.rest()
    except OSError:
        return None
    return digest.digest()
