"""The measurements that the benchmarks share."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager

import dns.query
import dns.update

from tests.harness import workloads
from tests.harness.client import notify, serial, wait
from tests.harness.needs import PACKAGES, find
from tests.harness.ports import HOST
from tests.harness.servers import Knot, Zone

ZONE = "big.test."
PATIENCE = 600


def prepare(*programs):
    """Leave CPU 0 to the server under test."""
    missing = {PACKAGES.get(name, name) for name in ("knotd", "dnsperf", "ldns-signzone", *programs) if not find(name)}
    if missing:
        sys.exit(f"the benchmark needs: apt-get install {' '.join(sorted(missing))}")
    if not {0, 1} <= os.sched_getaffinity(0):
        sys.exit("the benchmark needs CPUs 0 and 1")
    os.sched_setaffinity(0, {1})


def shown(value):
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"


def seconds_until(condition, step=0.005):
    if (seconds := wait(condition, PATIENCE, step)) is None:
        sys.exit(f"gave up after {PATIENCE} s")
    return seconds


def until_served(server, zone=ZONE):
    return seconds_until(lambda: serial(server.port, zone, 0.02))


def until_all_served(server):
    """It includes asking for each zone, which takes the same time whichever the server."""
    missing = [zone.name for zone in server.zones]

    def all_served():
        while missing and serial(server.port, missing[-1], 0.02):
            missing.pop()
        return not missing

    return seconds_until(all_served, 0.05)


@contextmanager
def primary(work, zone_file, *others):
    with Knot(work / "primary", [Zone(ZONE, zone_file), *others], cpu=1) as server:
        until_served(server)
        yield server


@contextmanager
def small_zones(work, count):
    """A primary with that many zones of 13 records."""
    text = workloads.apex("x.").partition("\n")[2] + "".join(f"h{n} A 192.0.2.{n}\n" for n in range(10))
    zones = [Zone(f"z{n}.test.", work / "zone") for n in range(count)]
    (work / "zone").write_text(text)
    with Knot(work / "primary", zones, cpu=1) as server:
        seconds_until(lambda: all(serial(server.port, zone.name) for zone in zones[:: count // 200 or 1]), 0.2)
        time.sleep(2)
        yield server


def dnsperf(server, queries, seconds, *flags):
    """The command, bounded in time."""
    target = ["-s", HOST, "-p", str(server.port)]
    return ["dnsperf", *target, "-d", queries, "-l", str(seconds), "-c", "8", "-q", "128", "-t", "1", *flags]


def answered(report):
    return sum(int(count) for count in re.findall(r"(?:NOERROR|NXDOMAIN) (\d+)", report))


def throughput(server, queries, seconds, *flags):
    before = server.cpu_seconds()
    report = subprocess.check_output(dnsperf(server, queries, seconds, *flags), text=True)
    return answered(report) / max(server.cpu_seconds() - before, 0.01)


def change_one_record(server, zone=ZONE):
    """Returns the new serial."""
    update = dns.update.UpdateMessage(zone)
    update.replace("changing", 60, "TXT", str(time.time_ns()))
    dns.query.tcp(update, HOST, port=server.port, timeout=60)
    return serial(server.port, zone, 5)


def change_latency(server, wanted, zone=ZONE):
    """Milliseconds from NOTIFY until the serial is served."""
    notify(server.port, zone)
    return 1000 * seconds_until(lambda: serial(server.port, zone, 5) == wanted, 0.0002)


def restart(server, zone=ZONE):
    server.stop()
    return until_served(server.start(), zone)
