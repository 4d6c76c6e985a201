"""The store runs out of room, or would if killed readers kept their pages."""

import os
import signal
import subprocess
import sys

from secondaryd.store import offline
from tests.harness.client import notify
from tests.harness.scripted import Primary, Reply, Script, record
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon
from tests.soak.machine import fill, small_disk
from tests.soak.versions import Load, Versions

ZONE, LARGE, KEPT = "soak.test.", "large.test.", "kept.test."
_KILLED_READER = """
import os, sys
from secondaryd.store.lmdb.database import Database
view = Database(sys.argv[1], readonly=True).read()
os.kill(os.getpid(), 9)
"""


def of_size(script, megabytes):
    def replies():
        yield Reply([script.soa(), record(script.zone, "NS", "ns.example.")])
        for number in range(megabytes * 17):
            yield Reply([record(f"h{number}.{script.zone}", "TYPE65280", bytes(60000))])
        yield Reply([script.soa()])

    script.axfr = replies
    script.serial += 1
    return script


def killed_readers(folder, full):
    """Each version is a whole new copy, so a view that stayed open would cost that much each time."""
    rounds, script = 200 if full else 16, of_size(Script(ZONE), 1)

    def size_after(count):
        for _ in range(count):
            notify(daemon.address, of_size(script, 1).zone)
            daemon.serving(ZONE, script.serial).until(lambda: not _has_garbage(daemon))
        return daemon.store_mb()

    with Primary([script]) as primary:
        with Daemon(folder, [Zone(ZONE, primaries=[primary.port], extra="journal_size = 0")]) as daemon:
            steady = size_after(6)
            os.kill(victim := daemon.workers().pop(), signal.SIGKILL)
            assert subprocess.call([sys.executable, "-c", _KILLED_READER, daemon.state]) == -signal.SIGKILL
            daemon.until(lambda: daemon.workers() - {victim})
            later = size_after(rounds)
    assert later < steady + 4
    return f"{steady:.1f} MB before a worker and another reader were killed, and {later:.1f} MB {rounds} versions later"


def _has_garbage(daemon):
    with offline.reading(daemon.state) as database, database.read() as txn:
        return any(txn.garbage.items())


def map_limit(folder, full):
    """Under a cap on address space, a zone comes that is larger than the cap."""
    cap, good, large = 800 if full else 220, Versions(ZONE, 100), Script(LARGE)
    with Primary([good, large]) as primary:
        daemon = Daemon(
            folder, [Zone(one, primaries=[primary.port], extra='min_retry = "1h"') for one in (ZONE, LARGE)]
        )
        daemon.wrapper = "prlimit", f"--as={cap << 20}"
        with daemon, Load(daemon.serving(LARGE).serving().address, good) as load:
            notify(daemon.address, of_size(large, cap).zone)
            daemon.fails_with(LARGE, "no more address space")
            size = daemon.store_mb()
            daemon.follow(good)
            daemon.until(lambda: not _has_garbage(daemon))
            of_size(large, 8)
            assert daemon.cli("refresh", LARGE).returncode == 0
            daemon.serving(LARGE, large.serial)
            assert "worker died" not in daemon.log()
    assert not load.lost
    return f"refused at {size:.0f} MB under a cap of {cap} MB"


def kept_zones_go_first(folder, full):
    """A new zone fits only in the room of a removed one: first by limits.store_size, then on a disk that is full."""
    megabytes = 64 if full else 12
    _replace_zone(folder / "limit", megabytes, f'[limits]\nstore_size = "{megabytes * 5 // 4}M"', "limits.store_size")
    with small_disk(folder / "disk" / "state", 4 * megabytes) as (enter, disk):
        _replace_zone(folder / "disk", megabytes, "", "the disk is full", enter, lambda: fill(disk / "filler"))
    return f"a removed zone of {megabytes} MB gave way, at store_size and on a full disk"


def _replace_zone(folder, megabytes, settings, refusal, wrapper=(), use_up_room=lambda: None):
    kept, new = of_size(Script(KEPT), megabytes), of_size(Script(LARGE, timers="3600 1 86400 60"), megabytes // 2)
    with Primary([kept, new]) as primary:
        daemon = Daemon(folder, [Zone(KEPT, primaries=[primary.port])], extra=settings)
        daemon.wrapper = wrapper
        with daemon:
            daemon.serving(KEPT)
            use_up_room()
            daemon.zones = [Zone(LARGE, primaries=[primary.port], extra="min_retry = 1")]
            daemon.reload()
            daemon.serving(LARGE)
            assert daemon.logs(refusal)
            assert daemon.logs(f'zone purged: zone={KEPT} reason="the store is full"')
