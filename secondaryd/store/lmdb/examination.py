"""Reads a whole store in a process of its own, because damage can kill whatever reads it."""

import os
import signal
import subprocess

from secondaryd.runtime.child import Child

DAMAGED = 3  # An exit status


def is_damaged(folder: "str | os.PathLike[str]") -> bool:
    status = Child("secondaryd.store.lmdb.database:examine", os.fspath(folder), stderr=subprocess.DEVNULL).wait()
    return status == DAMAGED or -status in (signal.SIGABRT, signal.SIGBUS, signal.SIGSEGV)
