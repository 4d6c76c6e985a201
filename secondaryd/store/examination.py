"""Reads a whole store in a process of its own, because damage can kill whatever reads it."""

import os
import signal
import subprocess
import sys

DAMAGED = 3  # An exit status
_LAUNCH = "import sys; sys.path[:] = sys.argv[2:]; from secondaryd.store.database import examine; examine(sys.argv[1])"


def is_damaged(folder: "str | os.PathLike[str]") -> bool:
    command = [sys.executable, "-P", "-c", _LAUNCH, os.fspath(folder), *sys.path]
    status = subprocess.call(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return status == DAMAGED or -status in (signal.SIGABRT, signal.SIGBUS, signal.SIGSEGV)
