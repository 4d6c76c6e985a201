"""Tells that a zone file is the one already served, so that a restart or a reload need not parse it.

The stored value is the served version's generation (6), then the file's SHA-256.
"""

import hashlib
from pathlib import Path

from secondaryd.zone.committer import FILES
from secondaryd.zone.database import Txn
from secondaryd.zone.header import FOREVER
from secondaryd.zone.keys import ID_SIZE, id_prefix
from secondaryd.zone.pace import Pace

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
                tail = tail[-len(_INCLUDE) :] + block.replace(b"\0", b"").lower()  # It may be UTF-16.
                if _INCLUDE in tail:
                    return None
                await pace.rest()
    except OSError:
        return None
    return digest.digest()


def stored_fingerprint(txn: Txn, origin: bytes) -> bytes | None:
    header, stored = txn.header(origin), txn.table(FILES).get(origin)
    if header and header.deadline == FOREVER and stored and stored.startswith(id_prefix(header.generation)):
        return stored[ID_SIZE:]
    return None


def store_fingerprint(txn: Txn, origin: bytes, digest: bytes) -> None:
    if header := txn.header(origin):
        txn.table(FILES).put(origin, id_prefix(header.generation) + digest)
