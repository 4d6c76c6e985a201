"""Trouble with the machine: a full disk and a clock that jumps. And a privileged port."""

import glob
import os
import pwd
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import secondaryd
from secondaryd.wire.constants import SERVFAIL, SOA
from secondaryd.worker.moderation import HEAVY
from tests.harness.client import ask, expire_timer, notify, values
from tests.harness.interfaces import on_loopback
from tests.harness.needs import needs
from tests.harness.scripted import Primary
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon, frame
from tests.soak.versions import WEEK, Load, Versions, boot_time

ZONE = "soak.test."


@contextmanager
def small_disk(folder, megabytes):
    """A tmpfs on `folder`, in a mount namespace of its own. Gives a command to enter that, and our way to it."""
    needs("unshare", "nsenter")
    folder.mkdir(parents=True)
    script = f'mount -t tmpfs -o size={megabytes}m,mode=700 tmpfs "$0" && echo mounted && exec cat'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["unshare", "--mount", "sh", "-c", script, folder], **pipes) as holder:
        if not holder.stdout.readline():
            pytest.skip("needs the right to mount a tmpfs")
        yield ("nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"), Path(f"/proc/{holder.pid}/root{folder}")


def fill(path):
    with suppress(OSError), open(path, "wb", buffering=0) as file:
        while True:
            file.write(bytes(1 << 16))


def full_disk(folder, full):
    """Each round fills the disk, offers versions until one does not fit, restarts, and then makes room."""
    rounds, versions = 10 if full else 1, Versions(ZONE, 5000)
    with small_disk(folder / "state", 64) as (enter, disk), Primary([versions]) as primary:
        daemon = Daemon(folder, [Zone(ZONE, primaries=[primary.port])])
        daemon.wrapper = enter
        with daemon, Load(daemon.serving().address, versions, 0.2) as load:
            for number in range(rounds):
                fill(disk / "filler")
                served = _offer_until_refused(daemon, versions, "IXFR" if number % 2 else "AXFR")
                daemon.stop(kill=True)
                assert versions.whole_version_at(daemon.start().ready().address) >= served
                (disk / "filler").unlink()
                daemon.follow(versions)
                assert versions.whole_version_at(daemon.address) == versions.serial
    return f"{rounds} times full, with a restart while full; {load.answers:,} answers checked"


def _offer_until_refused(daemon, versions, kind):
    start = len(daemon.log())

    def refused():
        return "the disk is full" in daemon.log()[start:]

    for _ in range(500):
        versions.advance(kind)
        notify(daemon.address, ZONE)
        daemon.until(lambda: refused() or f"serial={versions.serial} records" in daemon.log()[start:])
        if refused():
            return versions.whole_version_at(daemon.address)
    raise AssertionError("the disk never filled")


def clock_jumps(folder, full):
    """libfaketime moves the daemon's wall clock, and nobody else's."""
    needs("faketime")
    jumps = ["+400d", "-400d", "+1h", "-1h", "+20y", "-20y"] if full else ["+400d", "-400d"]
    versions, brief = Versions(ZONE, 100), Versions("brief.test.", 1, expire=3, refresh=1)
    with Primary([versions, brief]) as primary:
        daemon = Daemon(folder, [Zone(one.zone, primaries=[primary.port]) for one in (versions, brief)])
        daemon.wrapper = _fake_clock(folder / "clock")
        with daemon:
            _make_the_worker_pause(daemon.serving())
            with Load(daemon.address, versions):
                for jump in jumps:
                    _jump_while_running(daemon, versions, brief, jump)
            _jump_while_down(daemon, versions)
    years = {line[:4] for line in daemon.log().splitlines()}
    assert len(years) >= 3, "the daemon's clock did not move"
    return f"jumps of {', '.join(jumps)} while running, and both ways while down"


def _fake_clock(file):
    _set_clock(file, "+0")
    library = min(
        glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1") + glob.glob("/usr/lib*/faketime/libfaketimeMT.so.1")
    )
    settings = "FAKETIME_NO_CACHE=1", "DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1", f"FAKETIME_TIMESTAMP_FILE={file}"
    return "env", f"LD_PRELOAD={library}", *settings


def _set_clock(file, offset):
    file.with_suffix(".new").write_text(offset + "\n")
    file.with_suffix(".new").replace(file)


def _make_the_worker_pause(daemon):
    """It does so after a large batch, and libfaketime breaks some ways to wait."""
    workers = daemon.workers()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(30)
        for pid in workers:
            os.kill(pid, signal.SIGSTOP)
        for _ in range(2 * HEAVY):
            sock.sendto(frame(ZONE, SOA)[2:], daemon.address)
        for pid in workers:
            os.kill(pid, signal.SIGCONT)
        for _ in range(2 * HEAVY):
            sock.recv(512)
    assert daemon.rcode(ZONE) == 0
    assert "worker died" not in daemon.log()


def _check_timer(daemon, versions):
    before = boot_time()
    timer = expire_timer(daemon.address, ZONE)
    assert WEEK - 60 < timer <= versions.vouched_at + WEEK - before


def _jump_while_running(daemon, versions, brief, jump):
    daemon.serving(brief.zone)
    brief.silent = True
    _set_clock(daemon.folder / "clock", jump)
    _check_timer(daemon, versions)
    daemon.follow(versions)
    time.sleep(max(0, brief.vouched_at + 3 - boot_time()))
    assert daemon.rcode(brief.zone) == SERVFAIL
    brief.silent = False
    notify(daemon.address, brief.zone)


def _jump_while_down(daemon, versions):
    """Back gains the zone no time. Forward cannot be told from a long outage, so the zone waits for its primary."""
    versions.silent = True
    daemon.stop()
    _set_clock(daemon.folder / "clock", "-21y")
    _check_timer(daemon.start().ready(), versions)
    daemon.stop()
    _set_clock(daemon.folder / "clock", "+0")
    assert daemon.start().ready().rcode(ZONE) == SERVFAIL
    versions.silent = False
    daemon.follow(versions)


def privileges(folder, full):
    """Port 53 as root, then everything else as nobody, replacement workers and reloads included."""
    if os.geteuid() or Path("/proc/self/uid_map").read_text().split()[2] == "1":
        pytest.skip("needs root")
    if any(name.startswith(("eth", "en", "wl")) for _, name in socket.if_nameindex()):
        pytest.skip("uses port 53, so it runs only under tests/isolated")
    nobody, versions = pwd.getpwnam("nobody"), Versions(ZONE, 100)
    with tempfile.TemporaryDirectory() as public, Primary([versions]) as primary:
        os.chmod(public, 0o755)
        resolver = f'[resolver]\nlisten = ["127.0.0.2:53", "192.0.2.54:53"]\nstub = {{ "{ZONE}" = ["127.0.0.1:53"] }}'
        daemon = Daemon(
            Path(public, "ours"), [Zone(ZONE, primaries=[primary.port])], 53, options='user = "nobody"', extra=resolver
        )
        daemon.wrapper = readable_install(Path(public))
        with daemon:
            daemon.serving().until(lambda: values(("127.0.0.2", 53), f"h000001.{ZONE}", "TXT"))
            for pid in daemon.workers():
                os.kill(pid, 9)
            daemon.follow(versions)
            daemon.until(lambda: values(("127.0.0.2", 53), f"h000002.{ZONE}", "TXT"))
            assert daemon.cli("reload").returncode == 0
            assert versions.whole_version_at(daemon.address) == 2
            with on_loopback("192.0.2.54"):
                assert ask(("192.0.2.54", 53), ZONE, "SOA", timeout=20)
            assert len(daemon.pids()) == 3
            for pid in daemon.pids():
                _check_unprivileged(pid, nobody)
            assert {path.stat().st_uid for path in daemon.state.iterdir()} == {nobody.pw_uid}
    return "main, worker and resolver serve port 53 as nobody, with no capabilities"


def _check_unprivileged(pid, account):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    status = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    assert (status["Uid"], status["Gid"]) == ([str(account.pw_uid)] * 4, [str(account.pw_gid)] * 4)
    assert "0" not in status["Groups"]
    assert int(status["CapPrm"][0], 16) == 0


def readable_install(folder):
    """Python and the checkout may be in a home folder, which is closed to nobody. So the daemon runs from copies."""
    python, library = folder / "bin" / "python", folder / "lib" / f"python{sysconfig.get_python_version()}"
    unneeded = shutil.ignore_patterns("site-packages", "test", "config-*", "idlelib", "*.opt-?.pyc")
    shutil.copytree(sysconfig.get_path("stdlib"), library, ignore=unneeded)
    python.parent.mkdir()
    shutil.copy(sys.executable, python)
    for shared in Path(sysconfig.get_config_var("LIBDIR")).glob("libpython*.so.*"):
        shutil.copy(shared, library.parent)
    packages = "attr attrs click h11 h2 hpack hyperframe idna lmdb msgspec outcome sniffio sortedcontainers trio dns"
    for module in secondaryd, *map(__import__, [*packages.split(), "cryptography"]):
        shutil.copytree(module.__path__[0], library / module.__name__)
    for compiled in Path(sysconfig.get_path("platlib")).glob("_cffi_backend*"):
        shutil.copy(compiled, library)
    settings = f"PYTHONHOME={folder}", f"LD_LIBRARY_PATH={library.parent}"
    return "env", *settings, "sh", "-c", f'shift; exec {python} "$@"', "sh"
