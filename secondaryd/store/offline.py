"""Reading what a store holds, served or not, in any format, and whether or not a daemon has it open."""

import fcntl
import os
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from secondaryd.errors import SecondarydError
from secondaryd.store import zone_list
from secondaryd.store.checking import checked_rows, noticing_damage
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.errors import NoVersion, StoreError
from secondaryd.store.header import Header
from secondaryd.store.lmdb.database import FILE_NAME, FORMAT, Database
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.migration import old_header
from secondaryd.wire.constants import SOA
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

_RECORDS_PER_CHECK = 100


@contextmanager
def locked_folder(folder: Path, operation: int) -> Iterator[None]:
    """A store and LMDB's table of its readers are two files. They are opened, and replaced, under this lock."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, operation)
        yield
    finally:
        os.close(descriptor)


def give_to_owner(descriptor: int, of: Path) -> None:
    """What root makes in a state folder must be usable by the daemon's user."""
    if not os.geteuid():
        owner = of.stat()
        os.fchown(descriptor, owner.st_uid, owner.st_gid)


@contextmanager
def reading(folder: Path) -> Iterator[Database]:
    """Nothing is written but, for a store of format 1 or 2, LMDB's table of readers. Raises StoreError."""
    try:
        (folder / FILE_NAME).open("rb").close()
    except (FileNotFoundError, NotADirectoryError):
        raise StoreError(f"there is no store in {folder.absolute()}") from None
    except PermissionError:
        raise StoreError(f"cannot read the store in {folder}; run this as root or as the daemon's user") from None
    with locked_folder(folder, fcntl.LOCK_SH):
        database = Database(folder, readonly=True)
    with closing(database), database.explained():
        yield database


def stored_header(txn: Txn, origin: bytes) -> Header | None:
    """That of the served version, or of the one that is kept of a removed zone."""
    if txn.number(b"format") < FORMAT:
        header = old_header(txn, origin)
        if header and txn.number(b"format") == 1:
            # It changes a generation in place, so only the whole header tells one version from the next.
            return header.replace(version=abs(hash(header.to_bytes())))
        return header
    removed = zone_list.removed_zone(txn, origin)
    return removed.header if removed else txn.header(origin) or zone_list.former_version(txn, origin)


class StoredSnapshot(Snapshot):
    """Whatever version the store has of a zone, served or not."""

    def _header_in(self, txn: Txn) -> Header | None:
        return stored_header(txn, self.origin)


def stored_records(database: Database, origin: bytes) -> Iterator[Record]:
    """One version of a zone, its SOA first. Raises SecondarydError if there is none, or by its end if it is damaged."""
    try:
        snapshot = StoredSnapshot(database, origin)
    except NoVersion:
        with database.read() as txn:
            is_listed, name = txn.zones.get(origin) is not None, name_to_text(origin)
        raise SecondarydError(f"{name} has not been loaded yet" if is_listed else f"there is no zone {name}") from None
    with snapshot, noticing_damage():
        checks = checked_rows(snapshot) if database.format == FORMAT else iter(())
        yield snapshot.header.soa_record
        for number, record in enumerate(snapshot.records()):
            if number % _RECORDS_PER_CHECK == 0:
                next(checks, None)
            if record.rtype != SOA:
                yield record
        deque(checks, maxlen=0)
