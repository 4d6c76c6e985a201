"""LMDB's table of readers, a file beside the store that every process which reads the store writes to."""

import os
from contextlib import suppress

from secondaryd.store.errors import StoreError


def prepare(table: str, store: str) -> None:
    """If root is the first to read a store, the table must still be its owner's."""
    with suppress(OSError):  # It is there already, or the disk is read-only and LMDB does without.
        owner = os.stat(store)
        descriptor = os.open(table, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
        finally:
            os.close(descriptor)


def why_unusable(table: str) -> StoreError | None:
    """LMDB reports a fault of either file under the store's name."""
    if os.path.exists(table) and not os.access(table, os.R_OK | os.W_OK):
        return StoreError(f"cannot use {table}: permission denied; give it to the owner of the store")
    return None
