"""A backup is a store's LMDB file, then perhaps the trust anchors (see `anchors`), and then a trailer:

    a Stamp in MessagePack    the Stamp's length (4)    SHA-256 of all before it (32)    MAGIC

LMDB ignores what follows its pages, so every release that reads the store's format can use a backup as its store.
A file with no trailer, such as a copy of a stopped daemon's store, has only its structure to be checked by.
"""

import hashlib
import os
import struct
from pathlib import Path
from typing import BinaryIO

import msgspec
from lmdb.verify import VerifyError, verify

from secondaryd.errors import SecondarydError
from secondaryd.store.backup.age import Stamp

MAGIC = b"secondaryd backup\n"
_TAIL = struct.Struct(f"!I32s{len(MAGIC)}s")
_SMALLEST_PAGE = 4096
_CHUNK = 1 << 20


class BadBackup(SecondarydError):
    """Its text is the flaw alone, for the caller to say of which file."""


def append_trailer(file: BinaryIO, stamp: Stamp) -> None:
    encoded = msgspec.msgpack.encode(stamp)
    file.seek(0, os.SEEK_END)
    file.write(encoded + len(encoded).to_bytes(4))
    file.write(_digest(file, file.tell()) + MAGIC)


def remove_trailer(file: BinaryIO) -> Stamp | None:
    """Leave only the store in the file, once its checksum has proved right. Raises BadBackup."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _TAIL.size))
    length, digest, magic = _TAIL.unpack(file.read().rjust(_TAIL.size))
    if magic != MAGIC:
        if size % _SMALLEST_PAGE or not size:
            raise BadBackup("it is not a backup, or it is cut short")
        return None
    start = size - _TAIL.size - length
    if start < 0 or digest != _digest(file, size - len(digest) - len(MAGIC)):
        raise BadBackup("it is damaged: its checksum is wrong")
    file.seek(start)
    try:
        stamp = msgspec.msgpack.decode(file.read(length), type=Stamp)
    except msgspec.DecodeError:
        raise BadBackup("it is from a later release") from None
    file.truncate(start)
    return stamp


def check_pages(path: Path) -> None:
    """Walks the file in Python, since damage can kill a process that has LMDB read it. Raises BadBackup."""
    try:
        flaws = verify(str(path), subdir=False)  # type: ignore[no-untyped-call]
    except VerifyError as error:
        raise BadBackup(f"it is not a backup, or it is damaged: {error}") from None
    if flaws:
        raise BadBackup(f"it is damaged: {flaws[0]}")


def _digest(file: BinaryIO, size: int) -> bytes:
    """Of the first `size` bytes. It leaves the file's position there."""
    file.seek(0)
    digest = hashlib.sha256()
    while chunk := file.read(min(_CHUNK, size - file.tell())):
        digest.update(chunk)
    return digest.digest()
