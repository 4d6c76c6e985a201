"""Takes a backup. It is one more reader of the store, so it makes neither a query nor a commit wait."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from secondaryd.store import offline
from secondaryd.store.backup import anchors
from secondaryd.store.backup.age import Stamp, this_machine
from secondaryd.store.backup.file import BadBackup, append_trailer, check_pages
from secondaryd.store.backup.pending import PendingFile
from secondaryd.store.checking import damaged_zones
from secondaryd.store.committer import stored_clock
from secondaryd.store.errors import DamagedStore
from secondaryd.store.lmdb.database import FILE_NAME, FORMAT, Database
from secondaryd.wire.text import name_to_text


class Taken(NamedTuple):
    zones: int
    size: int
    damaged: dict[str, str]  # They are in the copy as they are, and are found again after a restore.


def take_backup(state_dir: Path, path: Path, *, replace: bool) -> Taken:
    """The copy keeps the store's format. Raises StoreError, or OSError for `path`."""
    with offline.reading(state_dir) as database, PendingFile(path.parent) as pending:
        database.copy_to(pending.file.fileno())
        try:
            check_pages(pending.path)
        except BadBackup as flaw:
            raise DamagedStore(str(state_dir / FILE_NAME), str(flaw).removeprefix("it is damaged: ")) from None
        with closing(Database.of_copy(pending.path, readonly=True)) as copy, copy.read() as txn:
            found = damaged_zones(copy) if copy.format == FORMAT else ()
            damaged = {name_to_text(origin): str(damage) for origin, damage in found}
            zones = sum(1 for _, header in txn.zones.items() if header)
            stamp = Stamp(stored_clock(txn).reading(), this_machine())
            anchors.append(state_dir, pending.file, copy.size())
        append_trailer(pending.file, stamp)
        pending.put_at(path, replace=replace)
        return Taken(zones, pending.file.tell(), damaged)
