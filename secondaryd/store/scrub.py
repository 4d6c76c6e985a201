"""Checks stored zones in a process of its own, since that takes long and damage can kill whatever reads it."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from msgspec import msgpack

from secondaryd.runtime.child import Child, has_crashed
from secondaryd.store.checking import damaged_zones
from secondaryd.store.errors import DamagedJournal, DamagedStore, DamagedZone, StoreError
from secondaryd.store.lmdb.database import FILE_NAME
from secondaryd.store.offline import reading

_LONGEST_MESSAGE = 4096
_Finding = tuple[bytes, str, bool]  # The zone, the cause, and whether only the journal is damaged


class Scrub:
    """One run over one zone, or over all. Raises OSError."""

    def __init__(self, folder: Path, origin: bytes | None) -> None:
        self._path = str(folder / FILE_NAME)
        self._child = Child("secondaryd.store.scrub:main", str(folder), stderr=subprocess.DEVNULL)
        self._child.link.send(msgpack.encode(origin))

    def findings(self) -> Iterator[tuple[bytes, DamagedZone]]:
        """It blocks. Raises StoreError if the run did not get to its end."""
        failure = None
        while message := self._child.link.recv(_LONGEST_MESSAGE):
            found: _Finding | str = msgpack.decode(message, type=_Finding | str)
            if isinstance(found, str):
                failure = found
            else:
                yield found[0], DamagedJournal() if found[2] else DamagedZone(found[1])
        status = self._child.wait()
        if has_crashed(status):
            raise DamagedStore(self._path, "its pages cannot be read")
        if failure or status:
            raise StoreError(failure or f"the check of {self._path} ended with status {status}")

    def kill(self) -> None:
        self._child.kill()


def main() -> None:
    os.nice(19)
    link = socket.socket(fileno=0)
    origin = msgpack.decode(link.recv(_LONGEST_MESSAGE))
    try:
        with reading(Path(sys.argv[1])) as database, database.explained():
            for zone, damage in damaged_zones(database, origin and [origin]):
                link.send(msgpack.encode((zone, damage.cause, isinstance(damage, DamagedJournal))))
    except StoreError as error:
        link.send(msgpack.encode(str(error)))
