"""Tells that a zone file is the one already served, so that a restart or a reload need not parse it."""

import hashlib
from pathlib import Path

from secondaryd.runtime.pace import Pace

_INCLUDE = b"$include"


async def fingerprint(path: Path) -> bytes | None:
    """None for a file that cannot be read, or that may include others."""
    digest, tail, pace = hashlib.sha256(), b"", Pace()
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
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
