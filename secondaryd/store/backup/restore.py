"""Puts a backup in the store's place. All the work is done on a copy, which one rename then makes the store."""

import fcntl
import math
import os
import shutil
import struct
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from secondaryd.store import offline
from secondaryd.store.backup import anchors, flush_owed
from secondaryd.store.backup.age import Stamp, age_of, this_machine
from secondaryd.store.backup.file import BadBackup, check_pages, remove_trailer
from secondaryd.store.backup.pending import PendingFile
from secondaryd.store.backup.rewind import LaterState, Rewound, rewind
from secondaryd.store.clock import Clock, ClockReading
from secondaryd.store.committer import Committer, stored_clock
from secondaryd.store.errors import DamagedStore, StoreError
from secondaryd.store.lmdb.database import FILE_NAME, LOCK_NAME, REPLACED_NAME, Database
from secondaryd.store.lmdb.examination import is_damaged
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import ADDITIONS
from secondaryd.wire.name import is_name


class Restored(NamedTuple):
    """`age` is None if it cannot be known, and every secondary zone has then expired.

    `lost` lists the zones that were added since the backup, and is None without a readable store to compare it with.
    `took_anchors` is None if the backup has no trust anchors.
    """

    age: float | None
    rewound: Rewound
    lost: list[bytes] | None
    took_anchors: bool | None = None


class Restoration:
    """A checked copy of a backup. Until `finish`, nothing has changed."""

    def __init__(self, pending: PendingFile, database: Database, stamps: list[Stamp], trust_anchors: bytes) -> None:
        self._pending, self._database, self._stamps = pending, database, stamps
        self._trust_anchors = trust_anchors

    def finish(self, state_dir: Path) -> Restored:
        """The caller has claimed the state folder. A store that is there is kept under REPLACED_NAME."""
        with _readable_store(state_dir) as replaced:
            restored = self._rewind(replaced)
        self._database.close()
        offline.give_to_owner(self._pending.file.fileno(), of=state_dir)
        self._pending.sync()
        if self._trust_anchors:
            restored = restored._replace(took_anchors=anchors.put_back(state_dir, self._trust_anchors))
        with offline.locked_folder(state_dir, fcntl.LOCK_EX):
            if (state_dir / FILE_NAME).exists():
                (state_dir / REPLACED_NAME).unlink(missing_ok=True)
                os.link(state_dir / FILE_NAME, state_dir / REPLACED_NAME, follow_symlinks=False)
            (state_dir / LOCK_NAME).unlink(missing_ok=True)  # A reader of the old store may still be using it.
            self._pending.put_at(state_dir / FILE_NAME, replace=True)
        return restored

    def _rewind(self, replaced: Txn | None) -> Restored:
        committer = Committer(self._database, clock := Clock())
        here, taken = Stamp(clock.reading(), this_machine()), self._stamps[-1]
        now = max(stamp.reading.now + (age_of(stamp, here) or 0.0) for stamp in self._stamps)
        is_known, later = age_of(taken, here) is not None, None
        if replaced:
            its_now = stored_clock(replaced).now()
            with self._database.read() as txn:
                if txn.meta.get(b"secret") == replaced.meta.get(b"secret"):  # It is the same clock, which has run on.
                    now = max(now, its_now)
            later = LaterState(replaced, now - its_now)
        clock.offset = now - here.reading.uptime

        def job(txn: Txn) -> Rewound:
            flush_owed.mark(txn)
            return rewind(txn, now, math.inf if is_known else now, later)

        rewound = committer.commit(job)
        return Restored(now - taken.reading.now if is_known else None, rewound, self._added_since(replaced))

    def _added_since(self, replaced: Txn | None) -> list[bytes] | None:
        if replaced is None:
            return None
        with self._database.read() as txn:
            kept = ADDITIONS.raw(txn)
            added = [origin for origin, _ in ADDITIONS.raw(replaced).items() if kept.get(origin) is None]
        return added if all(map(is_name, added)) else None  # Its pages can be sound while its keys are not.


@contextmanager
def checked_copy(backup: Path, folder: Path) -> Iterator[Restoration]:
    """`folder` must be on the state folder's file system. Raises BadBackup or OSError."""
    with backup.open("rb") as source, PendingFile(folder) as pending:
        shutil.copyfileobj(source, pending.file)
        stamp = remove_trailer(pending.file)
        pending.file.flush()
        check_pages(pending.path)
        try:
            with closing(Database.of_copy(pending.path, readonly=False)) as database:
                with database.read() as txn:
                    last_commit = txn.meta.get(b"clock")
                if not last_commit:
                    raise BadBackup("it holds no state")
                stamps = [Stamp(ClockReading.from_bytes(last_commit), b""), *filter(None, [stamp])]
                trust_anchors = anchors.remove(pending.file, database.size()) if stamp else b""
                yield Restoration(pending, database, stamps, trust_anchors)
        except DamagedStore as error:
            raise BadBackup(f"it is not a backup, or it is damaged: {error.cause}") from None
        except StoreError as error:
            raise BadBackup(str(error).replace(str(pending.path), "it")) from None
        except (struct.error, msgspec.DecodeError, ValueError, IndexError):
            raise BadBackup("it is damaged: what it says of a zone cannot be read") from None


@contextmanager
def _readable_store(state_dir: Path) -> Iterator[Txn | None]:
    """Damage is the usual reason for a restore, and must not stand in its way."""
    with ExitStack() as stack:
        txn = None
        if (state_dir / FILE_NAME).exists() and not is_damaged(state_dir):
            with suppress(StoreError):
                database = stack.enter_context(offline.reading(state_dir))
                txn = stack.enter_context(database.read())
        yield txn
