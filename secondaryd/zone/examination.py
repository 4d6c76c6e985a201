"""Reads a whole store in a process of its own, because damage can kill whatever reads it."""

import os
import signal
import subprocess
import sys

from secondaryd.zone.errors import DamagedStore

_DAMAGED = 3
_LAUNCH = "import sys; sys.path[:] = sys.argv[2:]; from secondaryd.zone.examination import main; main(sys.argv[1])"


def is_damaged(folder: "str | os.PathLike[str]") -> bool:
    command = [sys.executable, "-P", "-c", _LAUNCH, os.fspath(folder), *sys.path]
    status = subprocess.call(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return status == _DAMAGED or -status in (signal.SIGABRT, signal.SIGBUS, signal.SIGSEGV)


def main(folder: str) -> None:
    from secondaryd.zone.database import Database

    try:
        Database(folder, readonly=True, check_length=False).read_all()
    except DamagedStore:
        sys.exit(_DAMAGED)
