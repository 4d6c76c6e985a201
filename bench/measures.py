"""The measurements that the benchmarks share."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dns.message
import dns.query
import dns.update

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


def report(title, **figures):
    print(f"{title}:", ", ".join(f"{name.replace('_', ' ')} {shown(one)}" for name, one in figures.items()), flush=True)


def seconds_until(condition, step=0.005):
    if (seconds := wait(condition, PATIENCE, step)) is None:
        sys.exit(f"gave up after {PATIENCE} s")
    return seconds


def until_served(server, zone=ZONE, step=0.005):
    return seconds_until(lambda: serial(server.port, zone, 0.02), step)


def processor_seconds():
    """All the work done on CPU 0. Unlike a server's own count, it includes children that have ended."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().splitlines()[1].split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def until_idle():
    """For at most 20 s. Some servers write their zones to disk after they have begun to serve them."""

    def is_idle():
        before = processor_seconds()
        time.sleep(1)
        return processor_seconds() - before < 0.1

    wait(is_idle, 20)


@contextmanager
def primary(work, zone_file, *others, zone=ZONE, extra=""):
    with Knot(work / "primary", [Zone(zone, zone_file, extra=extra), *others], cpu=1) as server:
        until_served(server, zone)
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


def transfer_cost(server, records):
    """The server's CPU time for the first `records` records of an AXFR."""
    before = server.cpu_seconds()
    with socket.create_connection(server.address, timeout=30) as sock, sock.makefile("rb", 1 << 20) as stream:
        sock.sendall(dns.message.make_query(ZONE, "AXFR").to_wire(prepend_length=True))
        while records > 0:
            message = stream.read(int.from_bytes(stream.read(2)))
            records -= int.from_bytes(message[6:8]) or sys.exit("the transfer was refused or cut short")
    return max(server.cpu_seconds() - before, 0.01)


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
