"""kill -9 of `backup` and of `restore`. The delays adapt, so that kills fall on both sides of the last step."""

import random
import shutil
import subprocess
import threading
import time
from collections import Counter
from contextlib import suppress

from secondaryd.store import offline
from secondaryd.store.backup.restore import checked_copy
from secondaryd.store.committer import stored_clock
from secondaryd.wire.constants import TXT
from secondaryd.wire.record import Soa
from tests.harness.scripted import Primary
from tests.harness.servers import SECONDARYD, Zone
from tests.soak.daemon import Daemon
from tests.soak.versions import WEEK, Load, Versions, boot_time

ZONE = "soak.test."


class Killer:
    def __init__(self, daemon, *arguments):
        self._command = [*SECONDARYD, *map(str, arguments), "--force", "--config", daemon.config]
        self._rng, self.outcomes, started = random.Random(1), Counter(), time.monotonic()
        subprocess.run(self._command, check=True, capture_output=True)
        self._span = time.monotonic() - started

    def run(self):
        with suppress(subprocess.TimeoutExpired):  # It sends SIGKILL.
            delay = self._span * self._rng.uniform(0.8, 1.1)
            subprocess.run(self._command, check=True, capture_output=True, timeout=delay)

    def note(self, took_effect):
        self.outcomes[took_effect] += 1
        self._span *= 0.95 if took_effect else 1.05

    def __str__(self):
        return f"{self.outcomes[False]} before and {self.outcomes[True]} after it took effect"


def _whole_version_in(state, versions):
    with offline.reading(state) as database:
        soa, *records = offline.stored_records(database, versions.origin)
    serial = Soa.from_rdata(soa.rdata).serial
    wanted = [(name, versions.text(host, serial)) for host, name in enumerate(versions.names)]
    assert [(one.owner, one.rdata[1:]) for one in records if one.rtype == TXT] == wanted
    return serial


def _whole_version_of(backup, scratch, versions):
    scratch.mkdir(exist_ok=True)
    with checked_copy(backup, scratch) as restoration:
        restoration.finish(scratch)
    return _whole_version_in(scratch, versions)


def killed_backups(folder, full):
    """Versions come all the while. The file is the old backup or a new one, and nothing else is left behind."""
    rounds, versions, done = 100 if full else 2, Versions(ZONE, 20_000 if full else 2000), threading.Event()
    (backup := folder / "out" / "backup").parent.mkdir()

    def keep_changing():
        while not done.wait(0.1):
            daemon.follow(versions, "IXFR" if versions.serial % 3 else "AXFR")

    with Primary([versions]) as primary, Daemon(folder, [Zone(ZONE, primaries=[primary.port])]) as daemon:
        killer, changes = Killer(daemon.serving(), "backup", backup), threading.Thread(target=keep_changing)
        with Load(daemon.address, versions) as load:
            changes.start()
            try:
                for _ in range(rounds):
                    before, served = backup.read_bytes(), load.newest
                    killer.run()
                    killer.note(is_new := backup.read_bytes() != before)
                    assert _whole_version_of(backup, folder / "scratch", versions) >= (served if is_new else 1)
                    for path in set(backup.parent.iterdir()) - {backup}:  # It was killed just before the rename.
                        assert _whole_version_of(path, folder / "scratch", versions) >= served
                        path.unlink()
            finally:
                done.set()
                changes.join()
        daemon.follow(versions)
    assert not load.lost
    return f"{rounds} kills ({killer}) over {versions.serial} versions; {load.answers:,} answers checked"


def killed_restores(folder, full):
    """The store is the old one or the backup, whole, and with no more time than the primary gave."""
    rounds, versions = 100 if full else 2, Versions(ZONE, 20_000 if full else 2000)
    with Primary([versions]) as primary, Daemon(folder, [Zone(ZONE, primaries=[primary.port])]) as daemon:
        assert daemon.serving().cli("backup", folder / "backup").returncode == 0
        vouched = {1: versions.vouched_at}
        daemon.follow(versions)
        daemon.stop()
        vouched[2], versions.silent = versions.vouched_at, True
        shutil.copy(store := daemon.state / "zones.mdb", folder / "later")
        killer = Killer(daemon, "restore", folder / "backup")
        for _ in range(rounds):
            store.unlink()
            shutil.copy(folder / "later", store)
            killer.run()
            serial = _whole_version_in(daemon.state, versions)
            killer.note(serial == 1)
            with offline.reading(daemon.state) as database, database.read() as txn:
                started, left = boot_time(), txn.header(versions.origin).deadline - stored_clock(txn).now()
            assert WEEK - 3600 < left <= vouched[serial] + WEEK - started + 0.001
        assert versions.whole_version_at(daemon.start().ready().address) == serial
    return f"{rounds} kills ({killer})"
