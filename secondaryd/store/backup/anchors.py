"""The resolver's record of trust anchors (RFC 5011), which a backup carries after the store's last page.

It is padded to whole pages, so a release that does not know of it takes it for pages that are not in use.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from secondaryd.config.resolver import ANCHOR_STATE_FILES
from secondaryd.errors import reason
from secondaryd.store import offline
from secondaryd.store.backup.pending import PendingFile
from secondaryd.store.errors import StoreError

FILE_NAME = ANCHOR_STATE_FILES[0]
_PAGE = 4096


def append(state_dir: Path, backup: BinaryIO, store_size: int) -> None:
    """The resolver only ever replaces the file whole. Raises StoreError if it cannot be read."""
    try:
        with open(state_dir / FILE_NAME, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW)) as file:
            content = file.read()
    except FileNotFoundError:
        return
    except OSError as error:
        raise StoreError(f"cannot read {state_dir / FILE_NAME}: {reason(error)}") from None
    backup.seek(store_size)
    backup.write(content + bytes(-len(content) % _PAGE))


def remove(backup: BinaryIO, store_size: int) -> bytes:
    """Of a backup that has lost its trailer. Empty if it has none."""
    backup.seek(store_size)
    if content := backup.read():
        backup.truncate(store_size)
    return content.rstrip(b"\0")


def put_back(state_dir: Path, content: bytes) -> bool:
    """Returns whether it did. A file that is there stays, since it may know of a key that has been revoked since."""
    with PendingFile(state_dir) as pending, suppress(FileExistsError):
        pending.file.write(content)
        offline.give_to_owner(pending.file.fileno(), of=state_dir)
        pending.put_at(state_dir / FILE_NAME, replace=False)
        return True
    return False
