"""A disk that fails, stalls, fills, freezes or is read-only, under a zone that would expire in seconds."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from secondaryd.store.store import STALL
from tests.harness.client import notify
from tests.harness.needs import find, needs
from tests.harness.scripted import Primary, Script
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon
from tests.soak.machine import fill, small_disk
from tests.soak.room import of_size
from tests.soak.versions import Load, Versions

ZONE = "soak.test."
BRIEF = "brief.test."
LARGE = "large.test."
EXPIRE = 4
COMMIT_STEPS = "allocate", "pages", "sync", "meta"
COPY_STEPS = "copy-pages", "copy-meta", "copy-sync", "rename", "folder-sync"
FILE_SYSTEMS = "ext4", "xfs", "btrfs"


class Site:
    """A daemon with three zones: one that changes, one that lives by its renewals, and one to fill the store with."""

    def __init__(self, folder, wrapper):
        self.versions = Versions(ZONE, 2000)
        self.brief = Versions(BRIEF, 1, expire=EXPIRE, refresh=1)
        self.large = of_size(Script(LARGE), 0)
        self._folder = folder
        self._wrapper = wrapper

    def __enter__(self):
        with ExitStack() as stack:
            primary = stack.enter_context(Primary([self.versions, self.brief, self.large]))
            settings = "min_retry = 1\nmin_refresh = 1\njournal_size = 0"
            zones = [Zone(name, primaries=[primary.port], extra=settings) for name in (ZONE, BRIEF, LARGE)]
            self.daemon = Daemon(self._folder, zones)
            self.daemon.wrapper = self._wrapper
            stack.enter_context(self.daemon).serving().serving(BRIEF).serving(LARGE)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure):
        return self._stack.__exit__(*failure)

    @contextmanager
    def queried(self):
        """Every query is answered, and rightly. So the brief zone may not expire."""
        with Load(self.daemon.address, self.versions, 5) as one, Load(self.daemon.address, self.brief, 5) as other:
            yield
        assert not one.lost + other.lost, "queries were lost"
        assert "worker died" not in self.daemon.log()

    def offer(self):
        self.versions.advance("AXFR")
        notify(self.daemon.address, ZONE)

    def catches_up(self):
        self.daemon.follow(self.versions)
        assert self.versions.whole_version_at(self.daemon.address) == self.versions.serial
        self.daemon.until(lambda: self.status().returncode == 0, "never became healthy", 60)

    def survives_a_kill(self):
        self.daemon.stop(kill=True)
        self.versions.silent = True
        assert self.versions.whole_version_at(self.daemon.start().ready().address) == self.versions.serial
        self.versions.silent = False
        self.daemon.serving(BRIEF)

    def resize(self, megabytes):
        notify(self.daemon.address, of_size(self.large, megabytes).zone)
        self.daemon.serving(LARGE, self.large.serial)

    def leave_unused(self, megabytes):
        """The second small version pushes the large one out of the history."""
        self.resize(megabytes)
        self.resize(0)
        notify(self.daemon.address, of_size(self.large, 0).zone)  # It may have to wait for the copy.

    def status(self, *zone):
        """Under the daemon's wrapper, which may lead into a mount namespace."""
        command = *self._wrapper, sys.executable, "-m", "secondaryd", "status", *zone, "--state-dir", self.daemon.state
        return subprocess.run(command, capture_output=True, text=True, timeout=30)

    def status_says(self, text):
        def says():
            done = self.status()
            return done.returncode and text in done.stdout

        self.daemon.until(says, f"never said {text!r}", 60)


class Faults:
    """The switches of faulty_disk.c. `wrapper` is a command that preloads it."""

    def __init__(self, folder):
        needs("cc")
        self._folder = folder / "faults"
        self._folder.mkdir(parents=True)
        library = folder / "faulty_disk.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("faulty_disk.c")], check=True)
        self.wrapper = "env", f"LD_PRELOAD={library}", f"FAULTS={self._folder}"

    @contextmanager
    def set(self, how, kind):
        (self._folder / "met").unlink(missing_ok=True)
        (self._folder / f"{how}-{kind}").touch()
        try:
            yield
        finally:
            (self._folder / f"{how}-{kind}").unlink(missing_ok=True)

    def is_met(self):
        return (self._folder / "met").exists()


def failing_writes(folder, full):
    """Each step of a commit fails once, fails for a while, and stalls. At last a commit is left in doubt."""
    faults = Faults(folder)
    trials = [(how, kind) for how in ("once", "always", "slow") for kind in COMMIT_STEPS]
    trials = trials if full else [("once", "meta"), ("slow", "sync")]
    with Site(folder, faults.wrapper) as site:
        daemon = site.daemon
        with site.queried():
            for number, (how, kind) in enumerate(trials):
                with faults.set(how, kind):
                    if kind == "allocate":  # Only a store that grows asks for more blocks.
                        notify(daemon.address, of_size(site.large, 4 + 2 * number).zone)
                    site.offer()
                    daemon.until(faults.is_met, f"never met the fault {how}-{kind}")
                    if how == "slow":
                        assert "current" in site.status(BRIEF).stdout
                    if full and how != "once":
                        time.sleep(2 * EXPIRE)
                    if full and how == "slow":
                        site.status_says("waiting for the disk")
                    elif how == "always" and kind != "allocate":  # Without it, the free space is asked for.
                        site.status_says("Input/output error")
                site.catches_up()
        with faults.set("torn", "meta"):
            site.offer()
            assert daemon.process.wait(30) == 1
        assert "Input/output error" in daemon.log().splitlines()[-1]
        daemon.stop()
        daemon.start().ready()
        site.catches_up()
    return f"carried on through {len(trials)} faults, and ended with the cause when a commit was in doubt"


def space_given_back(folder, full):
    """Beside a reader in another process. Then each step of the copy fails, and the daemon is killed in each."""
    faults = Faults(folder)
    megabytes = 100 if full else 12
    with Site(folder, faults.wrapper) as site:
        daemon = site.daemon

        def shrinks():
            daemon.until(lambda: daemon.store_mb() < 6, "never gave the space back", 150)

        with site.queried():
            site.leave_unused(megabytes)
            shrinks()
            after = daemon.store_mb()
            site.catches_up()
            assert daemon.cli("backup", str(folder / "backup")).returncode == 0
        site.survives_a_kill()
        for kind in COPY_STEPS if full else ():
            with site.queried(), faults.set("once", kind):
                site.leave_unused(20)
                daemon.until(faults.is_met, f"never met the fault {kind}", 150)
                site.catches_up()
            site.survives_a_kill()
            shrinks()
            site.survives_a_kill()
            with faults.set("slow", kind):
                site.leave_unused(20)
                daemon.until(faults.is_met, f"never met the fault {kind}", 150)
                daemon.stop(kill=True)
            daemon.start().ready()
            shrinks()
            site.survives_a_kill()
        assert not list(daemon.state.glob("*.new"))
    return f"{after:.1f} MB were left after a zone of {megabytes} MB"


def read_only_start(folder, full):
    with small_disk(folder / "state", 64) as (enter, _), Site(folder, enter) as site:
        added = Script("added.test.")
        with Primary([added]) as primary:
            site.daemon.zones.append(Zone(added.zone, primaries=[primary.port], extra="min_retry = 1"))
            _start_read_only(site, enter, 2 * EXPIRE if full else 0)
    return "served from a read-only disk, and took changes again once it was writable"


def _start_read_only(site, enter, seconds):
    daemon = site.daemon
    daemon.stop(kill=True)
    subprocess.run([*enter, "mount", "-o", "remount,ro", daemon.state], check=True)
    daemon.start().ready().serving(BRIEF)
    with site.queried():
        site.offer()
        site.status_says(f"not usable: cannot use {daemon.state}/zones.mdb: read-only file system")
        time.sleep(seconds)
        subprocess.run([*enter, "mount", "-o", "remount,rw", daemon.state], check=True)
        site.catches_up()  # A healthy status shows that a zone which was new at this start has been stored too.
    site.survives_a_kill()


@contextmanager
def loop_disk(folder, kind):
    """As `small_disk`, but a real file system in a file. Its loop device goes with the namespace."""
    state = folder / "state"
    state.mkdir(parents=True)
    image = folder / "image"
    image.touch()
    os.truncate(image, 320 << 20)
    if not (mkfs := find(f"mkfs.{kind}")):
        pytest.skip(f"needs mkfs.{kind}")
    subprocess.run([mkfs, "-q", image], check=True, capture_output=True)
    script = 'mount -o loop "$0" "$1" 2>&1 && echo mounted && exec cat'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(["unshare", "--mount", "sh", "-c", script, image, state], **pipes) as holder:
        if (said := holder.stdout.readline().strip()) != "mounted":
            pytest.skip(said)
        yield ("nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"), Path(f"/proc/{holder.pid}/root{state}")


def real_file_systems(folder, full):
    """Each is filled, frozen, and made read-only."""
    if not full:
        pytest.skip("only `make soak` makes loop devices")
    needs("unshare", "nsenter", "fsfreeze")
    outcomes = []
    for kind in FILE_SYSTEMS:
        try:
            with loop_disk(folder / kind, kind) as (enter, disk), Site(folder / kind, enter) as site:
                _fill(site, disk)
                _freeze(site, enter)
                _start_read_only(site, enter, 2 * EXPIRE)
            outcomes.append(f"{kind} held")
        except pytest.skip.Exception as skipped:
            outcomes.append(f"{kind} SKIPPED ({skipped.msg})")
    return "; ".join(outcomes)


def _fill(site, disk):
    with site.queried():
        for number in range(3):  # A sync can give back room that was only set aside.
            fill(disk / f"filler{number}")
            subprocess.run(["sync", "--file-system", disk], check=False)
        notify(site.daemon.address, of_size(site.large, 50).zone)
        site.status_says("the disk is full")
        site.offer()
        time.sleep(2 * EXPIRE)
    site.daemon.stop(kill=True)
    site.daemon.start().ready().serving(BRIEF)
    with site.queried():
        for filler in disk.glob("filler*"):
            filler.unlink()
        site.resize(0)
        site.catches_up()


def _freeze(site, enter):
    """While commits follow each other, so that the freeze can fall between one and the workers' next views."""
    freeze = *enter, find("fsfreeze")
    with site.queried():
        for seconds in *[0.2] * 10, STALL:
            site.offer()
            subprocess.run([*freeze, "--freeze", site.daemon.state], check=True)
            try:
                site.offer()
                time.sleep(seconds)
                assert "current" in site.status(BRIEF).stdout
                if seconds == STALL:
                    site.status_says("waiting for the disk")
            finally:
                subprocess.run([*freeze, "--unfreeze", site.daemon.state], check=True)
        site.catches_up()
