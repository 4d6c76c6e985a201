"""A real systemd, as process 1 of namespaces of its own, that knows only our unit and one bare target.

Its root is a tmpfs. What it sees of the machine is read-only, and it has a cgroup that is removed afterwards.
"""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.harness.client import eventually
from tests.harness.install import Install
from tests.harness.needs import find, needs

UNIT = Path(__file__).parents[2] / "packaging" / "secondaryd.service"
PROGRAM = "/opt/secondaryd/bin/secondaryd"
UID = 61053
_NAMESPACES = "--mount", "--pid", "--net", "--uts", "--ipc", "--cgroup"
_CLONE_NEWNET = 0x40000000
_PYTHON = f"python{sysconfig.get_python_version()}"
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LD_LIBRARY_PATH": "/opt/python/lib"}

# It runs a command in the cgroup $0. When its input closes, even because the test was killed, it leaves nothing.
_HOLD = r"""
(echo 0 >"$0/cgroup.procs" && exec "$@") &
exec >/dev/null 2>&1
read -r line
kill -9 $!
for try in $(seq 300); do find "$0" -depth -type d -delete && break; sleep 0.1; done
"""

# The arguments are the new root, the files to put in it, Python's prefix, and the folder of our dependencies.
_BOOT = r"""
set -e
mount -t tmpfs -o mode=755 tmpfs "$1"
cd "$1"
cp -a "$2"/. .
mkdir -p dev/shm proc sys run tmp var/tmp var/lib root home old
chmod 1777 tmp var/tmp dev/shm
borrow() { mkdir -p "$2"; mount --bind "$1" "$2"; mount -o remount,bind,ro "$2"; }
for name in usr bin sbin lib lib64; do
    if [ -L /$name ]; then cp -P /$name .; elif [ -d /$name ]; then borrow /$name $name; fi
done
borrow "$3" opt/python
borrow "$4" opt/dependencies
mount --bind dev dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev
mkfifo dev/kmsg
ln -s pts/ptmx dev/ptmx
mount -t proc proc proc
borrow proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs run
mkdir -p run/systemd/journal
pivot_root . old
umount -l /old
echo mounted
exec >/dev/kmsg 2>&1
export container=test SYSTEMD_UNIT_PATH=/etc/units SYSTEMD_GENERATOR_PATH=/none SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/none
exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-sys_rawio,-syslog,-audit_control,-mac_admin \
    /lib/systemd/systemd --system --unit=sysinit.target --log-target=kmsg --show-status=no
"""


def _write_files(root):
    """As docs/operating.md installs it. A service requires sysinit.target, so that is the bare target's name."""
    files = {
        "etc/units/sysinit.target": "[Unit]\nDefaultDependencies=no\n",
        "etc/units/secondaryd.service": UNIT.read_text(),
        "etc/systemd/system.conf": "[Manager]\nDefaultEnvironment=LD_LIBRARY_PATH=/opt/python/lib\n",
        "etc/passwd": f"root:x:0:0::/root:/bin/sh\nsecondaryd:x:{UID}:{UID}::/var/lib/secondaryd:/bin/false\n",
        "etc/group": f"root:x:0:\nsecondaryd:x:{UID}:\n",
        "etc/machine-id": f"{os.urandom(16).hex()}\n",
        "etc/os-release": "ID=test\n",
        "etc/secondaryd/config.toml": "",
        "opt/secondaryd/pyvenv.cfg": "home = /opt/python/bin\n",
        f"opt/secondaryd/lib/{_PYTHON}/site-packages/dependencies.pth": "/opt/dependencies\n",
        PROGRAM[1:]: "#!/opt/secondaryd/bin/python\nfrom secondaryd.cli.main import main\nraise SystemExit(main())\n",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    (root / "opt/secondaryd/bin/python").symlink_to(f"/opt/python/bin/{_PYTHON}")
    subprocess.run(["chmod", "-R", "a+rX", root], check=True)
    (root / PROGRAM[1:]).chmod(0o755)


def _new_cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    ours = [line[4:] for line in Path("/proc/self/cgroup").read_text().splitlines() if line.startswith("0::")]
    try:
        mount = next(fields[1] for fields in mounts if fields[2] == "cgroup2")
        folder = Path(tempfile.mkdtemp(prefix="secondaryd-test-", dir=Path(mount, ours[0])))
    except (StopIteration, IndexError, OSError):
        pytest.skip("needs the right to make a cgroup of version 2")
    folder.chmod(0o755)
    return folder


@contextmanager
def _in_network_of(pid):
    """This thread, and the threads and processes that it starts."""
    setns = ctypes.CDLL(None).setns
    with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{pid}/ns/net") as theirs:
        assert setns(theirs.fileno(), _CLONE_NEWNET) == 0
        try:
            yield
        finally:
            assert setns(ours.fileno(), _CLONE_NEWNET) == 0


@contextmanager
def _journal(root, log):
    """Takes a service's output as journald does, on a stream socket, and systemd's own lines from a pipe."""

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=copy, args=[listener.accept()[0].detach()], daemon=True).start()

    def copy(source):
        with open(source, "rb", buffering=0) as stream, open(log, "ab", buffering=0) as file:
            shutil.copyfileobj(stream, file)

    log.touch()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(root / "run/systemd/journal/stdout"))
        os.chmod(listener.getsockname(), 0o666)
        listener.listen()
        threading.Thread(target=accept, daemon=True).start()
        try:
            with open(root / "dev/kmsg", "r+b", buffering=0):  # The pipe has no end until we leave.
                threading.Thread(target=copy, args=[root / "dev/kmsg"], daemon=True).start()
                yield
        finally:
            listener.shutdown(socket.SHUT_RDWR)


class Systemd:
    """`root` is our way to its files, and `install` is the program in /opt/secondaryd."""

    def __init__(self, pid, log):
        self._pid, self._log, self.root = pid, log, Path(f"/proc/{pid}/root")
        self.install = Install(self.root / f"opt/secondaryd/lib/{_PYTHON}/site-packages")

    def run(self, *command):
        """As root, beside systemd."""
        enter = [find("nsenter"), f"--target={self._pid}", *_NAMESPACES]
        return subprocess.run(
            [*enter, *map(str, command)], env=_ENVIRONMENT, capture_output=True, text=True, timeout=150
        )

    def must(self, *command):
        result = self.run(*command)
        assert result.returncode == 0, f"{command}: {result.stdout}{result.stderr}\n{self.log()[-4000:]}"
        return result.stdout.strip()

    def show(self, name):
        return self.must("systemctl", "show", "--value", f"--property={name}", "secondaryd")

    def pids(self):
        """Of the service, as systemd numbers them."""
        listing = self.run("cat", "/sys/fs/cgroup/system.slice/secondaryd.service/cgroup.procs").stdout
        return set(map(int, listing.split()))

    def until(self, condition, complaint):
        assert eventually(condition, 60), f"{complaint}:\n{self.log()[-4000:]}"

    def log(self):
        return self._log.read_text(errors="replace")


@contextmanager
def booted(folder):
    """Within the block we are in its network namespace, which has only loopback."""
    needs("systemctl", "unshare", "nsenter", "setpriv", "pivot_root")
    if os.geteuid() or Path("/proc/self/uid_map").read_text().split()[2] == "1":
        pytest.skip("needs root, to run a systemd in namespaces of its own")
    _write_files(folder / "files")
    (folder / "root").mkdir()
    command = ["sh", "-c", _HOLD, cgroup := _new_cgroup(), "unshare", "--kill-child", "--propagation=private"]
    command += [*_NAMESPACES, "sh", "-c", _BOOT, "sh", folder / "root", folder / "files"]
    command += [sys.base_prefix, sysconfig.get_path("platlib")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env={"PATH": _ENVIRONMENT["PATH"]}, start_new_session=True, **pipes) as holder:
        if (said := holder.stdout.readline().strip()) != "mounted":
            pytest.skip(f"needs the right to make namespaces and mounts: {said}")
        systemd = Systemd(pid := _child_of(_child_of(holder.pid)), folder / "log")
        with _journal(systemd.root, folder / "log"), _in_network_of(pid):
            systemd.until(lambda: not systemd.run("systemctl", "is-active", "sysinit.target").returncode, "no boot")
            yield systemd
    assert not cgroup.exists()


def _child_of(pid):
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
