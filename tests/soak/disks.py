"""A disk that fails, stalls, fills, freezes or is read-only, under a zone that would expire in seconds."""

import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.harness.client import notify
from tests.harness.needs import needs
from tests.harness.scripted import Primary, Script
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon
from tests.soak.room import of_size
from tests.soak.versions import Load, Versions

ZONE = "soak.test."
BRIEF = "brief.test."
LARGE = "large.test."
EXPIRE = 4
COMMIT_STEPS = "allocate", "pages", "sync", "meta"
COPY_STEPS = "copy-pages", "copy-meta", "copy-sync", "rename", "folder-sync"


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
        self.daemon.until(lambda: self.daemon.cli("status").returncode == 0, "never became healthy", 60)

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

    def status_says(self, text):
        def says():
            done = self.daemon.cli("status")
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
                        assert daemon.zone(BRIEF).error is None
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
