"""One of a guide's hosts: a folder that stands for its system paths, and a loopback address for its own.

These need a whole machine, or minutes, and so are stood in for: `systemctl`, `scp`, `apt`, `dpkg`, `pip` and
`python3 -m venv`. Everything runs as the test's own user and group. tests/installed tries real installations.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

from tests.harness.client import is_readable
from tests.harness.needs import needs
from tests.harness.process import Process

CHECKOUT = Path(__file__).parents[2]
CONFIG = "/etc/secondaryd/config.toml"
UNIT = "/etc/systemd/system/secondaryd.service"
EXAMPLE, LOOPBACK = "192.0.2.", "127.0.2."
_FOLDERS = "etc", "opt", "run", "root", "var", "usr/local"
_SYSTEM_PATH = re.compile(rf"(?<![\w./:])/(?:{'|'.join(_FOLDERS)})/")
_SERVICES = {
    "named": "named -g -n 1 -c /etc/bind/named.conf",
    "knot": "knotd -c /etc/knot/knot.conf",
    "nsd": "nsd -d -c /etc/nsd/nsd.conf",
    "unbound": "unbound -d -c /etc/unbound/unbound.conf",
}
_FUNCTIONS = """
rndc() { command rndc -k /etc/bind/rndc.key -s "$ADDRESS" "$@"; }
knotc() { command knotc -c /etc/knot/knot.conf "$@"; }
nsd-control() { command nsd-control -c /etc/nsd/nsd.conf "$@"; }
apt() {
    [[ $* == "install "*./secondaryd_*_amd64.deb ]] && cp "$HOME/.secondaryd" /usr/local/bin/secondaryd || return
    sed "s|/opt/secondaryd/bin/|/usr/local/bin/|" "$HOME/.unit" > /etc/systemd/system/secondaryd.service
    mkdir -p -m 750 /etc/secondaryd && cp -n "$HOME/.config.toml" /etc/secondaryd/config.toml
    dpkg --configure secondaryd
}
dpkg() { [ "$*" = "--configure secondaryd" ] && if [ -n "$IS_RUNNING" ]; then secondaryd restart; fi; }
python3() { [ "$1 $2" = "-m venv" ] && mkdir -p "$3/bin" && cp "$HOME/.pip" "$3/bin/pip" && activates "$3"; }
activates() { echo "PATH=$(realpath "$1")/bin:\\$PATH" > "$1/bin/activate"; }
scp() { cp -p "$1" "$HOME/../../${2/:/}"; }
"""
_PIP = """#!/bin/sh
[ "$*" = "install --quiet ." ] && [ -e pyproject.toml ] && cp "$HOME/.secondaryd" "$(dirname "$0")/secondaryd"
"""


def _setting(unit, name):
    return re.search(f"(?m)^{name}=(.*)", unit)[1]


class Service(Process):
    def __init__(self, folder, host, command):
        super().__init__(folder, 53, host=host)
        self._command = command

    def configure(self):
        return self._command


class Machine:
    def __init__(self, root, address):
        self.root, self.host, self.services = root, address.replace(EXAMPLE, LOOPBACK), {}
        self.address = self.host, 53
        for folder in "/etc/systemd/system", "/opt/", "/run/", "/root/", "/usr/local/bin", "/var/backups", "/var/lib":
            self.path(folder).mkdir(parents=True)
        self.home = self.path("/root/")
        for name in "packaging", "pyproject.toml":
            (self.home / name).symlink_to(CHECKOUT / name)
        self.write("/root/.pip", _PIP).chmod(0o755)
        self.write("/root/.unit", (CHECKOUT / "packaging/secondaryd.service").read_text())
        self.write("/root/.config.toml", (CHECKOUT / "packaging/debian/config.toml").read_text())
        self.offer()

    def offer(self, *wrapper):
        """Choose what `pip install .` and `apt install` install."""
        command = shlex.join([*wrapper, sys.executable, "-m", "secondaryd"])
        (script := self.home / ".secondaryd").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        script.chmod(0o755)

    def localised(self, text):
        return _SYSTEM_PATH.sub(lambda path: f"{self.root}{path[0]}", text).replace(EXAMPLE, LOOPBACK)

    def as_in_guide(self, text):
        return text.replace(str(self.root), "").replace(LOOPBACK, EXAMPLE)

    def path(self, name):
        return Path(self.localised(name)) if name.startswith("/") else self.home / name

    def read(self, name):
        return self.as_in_guide(self.path(name).read_text())

    def write(self, name, text):
        (path := self.path(name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(self.localised(text))
        return path

    def _shell(self, command):
        folders = [self.path("/usr/local/bin"), self.home / ".venv/bin", "/usr/sbin:/usr/bin:/sbin:/bin"]
        settings = [f"PATH={':'.join(map(str, folders))}", f"HOME={self.home}", f"ADDRESS={self.host}"]
        settings.append(f"IS_RUNNING={'yes' if 'secondaryd' in self.services else ''}")
        if self.path(CONFIG).parent.exists():
            settings.append(f"SECONDARYD_CONFIG={self.path(CONFIG)}")
        script = self.localised(f"{_FUNCTIONS}cd; {command}".replace("-g secondaryd", f"-g {os.getgid()}"))
        return ["env", *settings, "bash", "-c", script]

    def run(self, command):
        """Returns the exit code, and the output as a terminal would show it."""
        if command.startswith("systemctl "):
            return self._systemctl(*command.split()[1:])
        if command.startswith("secondaryd run"):
            self._start_secondaryd(command)
            return 0, ""
        if "scp " in command:
            command = re.sub(r"(\w+):/", r"\1:/./", command)  # The other machine's path is not to be made ours.
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(self._shell(command), **pipes, text=True, timeout=90)
        return done.returncode, self.as_in_guide(done.stdout)

    def do(self, *commands):
        """Run commands that must succeed, and return what the last one printed."""
        for command in commands:
            code, output = self.run(command)
            assert code == 0, f"{command}\n{output}"
        return output

    def _systemctl(self, *words):
        match words:
            case ["daemon-reload"]:
                assert self.path(UNIT).exists()
            case ["start", name] | ["enable", "--now", name]:
                self.start(name)
            case ["stop", name] | ["disable", "--now", name]:
                self.stop(name)
            case ["restart", name]:
                self.stop(name)
                self.start(name)
            case ["reload", "secondaryd"]:
                return self.run(self._unit("ExecReload"))[0], ""
            case _:
                raise AssertionError(f"no stand-in for systemctl {words}")
        return 0, ""

    def _unit(self, setting):
        return _setting(self.read(UNIT), setting)

    def start(self, name):
        if name == "secondaryd":
            self.path(f"/var/lib/{self._unit('StateDirectory')}").mkdir(0o700, exist_ok=True)
            self._start_secondaryd(self._unit("ExecStart"))
        elif name.startswith("secondaryd@"):
            recipe = ["sed", "-f", CHECKOUT / "packaging/debian/instance.sed"]
            unit = subprocess.check_output(recipe, input=self.read(UNIT), text=True).replace("%i", name.split("@")[1])
            self.path(f"/var/lib/{_setting(unit, 'StateDirectory')}").mkdir(0o700, exist_ok=True)
            self._start_secondaryd(_setting(unit, "ExecStart"), name)
        else:
            needs(_SERVICES[name].split()[0])
            service = self._spawn(name, f"exec {_SERVICES[name]}").listening()
            if name == "named":  # Its control channel opens later than its port 53.
                service.until(lambda: service.log().count(" running\n") == service.log().count(" starting BIND "))

    def _spawn(self, name, command):
        assert name not in self.services, f"{name} is running already"
        self.services[name] = Service(self.root / "services" / name, self.host, self._shell(command))
        return self.services[name].start()

    def _start_secondaryd(self, command, name="secondaryd"):
        """Like systemd, this waits until the daemon says that it is ready."""
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            notices.bind(f"\0{self.root.name}")
            service = self._spawn(name, f"NOTIFY_SOCKET=@{self.root.name} exec {command}")
            service.until(lambda: is_readable(notices, 0.5) and b"READY=1" in notices.recv(4096), "did not start")

    def stop(self, name):
        self.services.pop(name).stop()

    def log(self, name="secondaryd"):
        return self.as_in_guide((self.root / "services" / name / "log").read_text())

    def close(self):
        for service in self.services.values():
            service.stop(kill=True)
        shutil.rmtree(self.root)
