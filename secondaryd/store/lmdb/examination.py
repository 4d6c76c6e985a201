"""Reads a whole store in a process of its own, because damage can kill whatever reads it."""

import os
import subprocess

from secondaryd.runtime.child import Child, has_crashed

# Exit statuses
DAMAGED = 3
ID_TAKEN = 4


def is_damaged(folder: "str | os.PathLike[str]") -> bool:
    status = ID_TAKEN
    while status == ID_TAKEN:
        status = Child("secondaryd.store.lmdb.database:examine", os.fspath(folder), stderr=subprocess.DEVNULL).wait()
    return status == DAMAGED or has_crashed(status)
