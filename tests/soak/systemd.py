"""The shipped unit, with all its hardening, under a real systemd."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

from tests.harness.client import notify, serial, values
from tests.harness.needs import needs
from tests.harness.ports import HOST
from tests.harness.scripted import Primary
from tests.harness.systemd import PROGRAM, UID, booted
from tests.soak.restarts import dnsperf
from tests.soak.versions import Load, Versions

ZONE, HOSTS = "soak.test.", 200
ADDRESS, RESOLVER = (HOST, 53), ("127.0.0.2", 53)
WATCHDOG = 8
_CONFIG = f"""
[server]
listen = [{{listen}}]
state_dir = "/var/lib/secondaryd"
[http]
listen = "{HOST}:80"
[resolver]
listen = "127.0.0.2:53"
stub = {{{{ "{ZONE}" = ["{HOST}:53"] }}}}
[zones."{ZONE}"]
primaries = ["{HOST}:{{primary}}"]
allow_transfer = ["{HOST}"]
"""


class Unit:
    def __init__(self, systemd, primary, versions):
        self.systemd, self._primary, self.versions = systemd, primary, versions

    def configure(self, *hosts, extra=""):
        listen = ", ".join(f'"{host}:53"' for host in (HOST, *hosts))
        text = _CONFIG.format(listen=listen, primary=self._primary.port) + extra
        (self.systemd.root / "etc/secondaryd/config.toml").write_text(text)

    def control(self, verb):
        self.systemd.must("systemctl", verb, "secondaryd")

    def status(self):
        return json.loads(self.systemd.run(PROGRAM, "status", "--json").stdout)

    def restart(self):
        """Returns the id of the real main process."""
        return int(self.systemd.must(PROGRAM, "restart").split()[-1])

    def follow(self):
        self.versions.advance("IXFR")
        notify(ADDRESS, ZONE)
        self.systemd.until(lambda: serial(ADDRESS, ZONE) == self.versions.serial, "did not take a change")

    def state(self):
        return tuple(map(self.systemd.show, ("ActiveState", "MainPID", "NRestarts")))

    def comes_back_after(self, signal, pid):
        """systemd must start it again, and leave nothing of the last one."""
        restarts, old = int(self.systemd.show("NRestarts")), self.systemd.pids()
        self.systemd.must("sh", "-c", f"kill -{signal} {pid}")
        self.systemd.until(lambda: self.state()[::2] == ("active", str(restarts + 1)), "was not started again")
        assert not old & self.systemd.pids()
        assert serial(ADDRESS, ZONE) == self.versions.serial

    def stops_cleanly(self):
        self.control("stop")
        assert (self.systemd.show("Result"), self.systemd.pids()) == ("success", set())
        assert "Killing process" not in self.systemd.log().rpartition("Stopping secondaryd")[2]


def under_systemd(folder, full):
    needs("dnsperf")
    rounds, counts, versions = 3 if full else 1, [], Versions(ZONE, HOSTS)
    (queries := folder / "queries").write_text("".join(f"h{n:06}.{ZONE} TXT\n" for n in range(HOSTS)))
    with booted(folder) as systemd, Primary([versions]) as primary:
        unit = Unit(systemd, primary, versions)
        unit.configure()
        unit.control("start")
        unit.follow()
        _check_hardening(systemd, systemd.show("MainPID"))
        with dnsperf(counts, queries, 2000 if full else 200, 53), Load(ADDRESS, versions) as load:
            _restarts(unit, rounds)
        assert not load.lost
        unit.comes_back_after("KILL", unit.status()["pid"])
        if full:
            _other_ends(unit)
            _watchdog(unit)
        unit.restart()
        unit.stops_cleanly()
        assert "Traceback" not in systemd.log()
    return f"{rounds + 1} restarts and {rounds} that failed; none lost of {sum(counts) + load.answers:,} queries"


def _check_hardening(systemd, pid):
    lines = systemd.must("cat", f"/proc/{pid}/status").splitlines()
    status = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    assert (status["Uid"][0], status["Seccomp"], status["NoNewPrivs"]) == (str(UID), ["2"], ["1"])
    assert int(status["CapEff"][0], 16) == 1 << 10


def _restarts(unit, rounds):
    """systemd must notice nothing. A new version can still bind a low port, at its start and at a reload."""
    systemd, before = unit.systemd, unit.state()
    for _ in range(rounds):
        systemd.install.upgrade()
        systemd.install.edit("worker/main.py", new="raise SystemExit(3)\n")
        refused = systemd.run(PROGRAM, "restart")
        assert (refused.returncode, "a worker did not start" in refused.stderr) == (1, True), refused
        systemd.install.revert()
        unit.follow()
        unit.restart()
    systemd.install.upgrade()
    unit.configure("127.0.0.3")
    _check_hardening(systemd, unit.restart())
    assert unit.status()["version"] == "99"
    unit.follow()
    unit.configure(extra="broken")
    assert systemd.run("systemctl", "reload", "secondaryd").returncode
    unit.configure("127.0.0.3", "127.0.0.4")
    unit.control("reload")
    assert {serial((host, 53), ZONE) for host in ("127.0.0.3", "127.0.0.4")} == {unit.versions.serial}
    assert values(RESOLVER, f"h000001.{ZONE}", "TXT")
    systemd.until(lambda: len(systemd.pids()) == 4, "kept old processes")
    assert unit.state() == before


def _other_ends(unit):
    """kill -9 of what systemd watches, before a restart and after one. Then stops that come during a restart."""
    unit.comes_back_after("KILL", unit.systemd.show("MainPID"))
    unit.restart()
    unit.comes_back_after("KILL", unit.systemd.show("MainPID"))
    for number in range(6):
        if number % 2:
            unit.restart()
        with ThreadPoolExecutor() as pool:
            begun = unit.systemd.log().count("info restarting")
            pool.submit(unit.systemd.run, PROGRAM, "restart")
            unit.systemd.until(lambda begun=begun: unit.systemd.log().count("info restarting") > begun, "no restart")
            time.sleep(number * 0.3)
            unit.control("stop")
        assert (unit.systemd.show("Result"), unit.systemd.pids()) == ("success", set()), unit.systemd.log()[-3000:]
        unit.systemd.run("systemctl", "reset-failed", "secondaryd")
        unit.control("start")
        unit.follow()


def _watchdog(unit):
    """It is quiet while the daemon runs, across restarts too, and ends a main process that hangs."""
    (folder := unit.systemd.root / "etc/units/secondaryd.service.d").mkdir()
    (folder / "watchdog.conf").write_text(f"[Service]\nWatchdogSec={WATCHDOG}\n")
    unit.systemd.must("systemctl", "daemon-reload")
    unit.control("restart")
    before = unit.state()
    for _ in range(2):
        time.sleep(1.5 * WATCHDOG)
        main = unit.restart()
    time.sleep(1.5 * WATCHDOG)
    assert unit.state() == before
    unit.comes_back_after("STOP", main)
    assert "Watchdog timeout" in unit.systemd.log()
