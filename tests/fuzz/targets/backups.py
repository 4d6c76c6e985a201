"""Damaged backups into `restore`. One is refused, or else it becomes a store whose zones can be checked."""

import hashlib
import os
import shutil
from contextlib import suppress

from secondaryd.store import offline
from secondaryd.store.backup import anchors, restore
from secondaryd.store.backup.file import MAGIC, BadBackup
from secondaryd.store.backup.take import take_backup
from secondaryd.store.checking import damaged_zones
from secondaryd.store.errors import StoreError
from tests.fuzz.base import Base, join
from tests.fuzz.samples import ORIGIN, zone
from tests.store.stores import load, open_store, wire

AS_IT_IS, RESEALED, NO_TRAILER, CUT = range(4)
OVER_A_STORE = 4
BLOCK = 16
PAGE = 4096
DIGEST_AT = -32 - len(MAGIC)


class Target(Base):
    """A backup is longer than an input. So each piece is a place in it, and bytes to put there.

    The places are numbered past the blocks that are all zeros. A copy of a store has no trailer, and so no checksum.
    """

    reads = "store/backup/[!_]* store/checking"
    mutations = 30

    async def prepare(self):
        self.folders += ("/proc/self/fd/",)
        self.patch(os, "fsync", lambda _: None)
        self.patch(restore, "is_damaged", lambda _: False)  # It starts a process, for a store that no input touches.
        self.original = self.folder / "original"
        store = open_store(self.original, map_size=1 << 22)
        await load(store, ORIGIN, zone("@ NS ns\n"), deadline=1000.0)
        await load(store, ORIGIN, zone("@ NS ns\nns A 192.0.2.1\n", 2), deadline=1000.0)
        await load(store, wire("big."), zone(f"@ TXT {' '.join(['x' * 200] * 11)}", origin="big."))
        store.database.close()
        (self.original / anchors.FILE_NAME).write_bytes(b"[]\n")
        take_backup(self.original, self.folder / "backup", replace=True)
        self.backup = (self.folder / "backup").read_bytes()
        blocks = [at for at in range(0, len(self.backup), BLOCK) if any(self.backup[at : at + BLOCK])]
        self.places = [at for block in blocks for at in range(block, min(block + BLOCK, len(self.backup)))]
        self.seeds = [join(mode) for mode in (AS_IT_IS, NO_TRAILER, OVER_A_STORE)]
        for mode in range(4):
            self.seeds += [join(mode, at.to_bytes(2) + b"\1") for at in range(5, len(self.places), 1201)]

    def feed(self, mode, pieces):
        content = self._damaged(mode & 3, pieces)
        (self.folder / "backup").write_bytes(content)
        state = self.folder / "state"
        shutil.rmtree(state, ignore_errors=True)
        state.mkdir()
        if mode & OVER_A_STORE:
            shutil.copytree(self.original, state, dirs_exist_ok=True)
        try:
            with restore.checked_copy(self.folder / "backup", state) as restoration:
                restoration.finish(state)
        except BadBackup:
            assert content != self.backup
            return
        assert mode & 3 != AS_IT_IS or content == self.backup
        with suppress(StoreError), offline.reading(state) as database:
            damage = list(damaged_zones(database))
            assert content != self.backup or not damage

    def _damaged(self, how, pieces):
        content = bytearray(self.backup)
        at = len(content)
        for piece in filter(None, pieces):
            at = self.places[int.from_bytes(piece[:2]) % len(self.places)]
            content[at : at + len(piece[2:])] = piece[2:]
        if how == RESEALED:
            content[DIGEST_AT : -len(MAGIC)] = hashlib.sha256(content[:DIGEST_AT]).digest()
        if how == NO_TRAILER:
            return content[: len(self.backup) // PAGE * PAGE]
        return content[:at] if how == CUT else content
