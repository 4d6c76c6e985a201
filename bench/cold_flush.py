"""What does a cold start of many zones cost Unbound and BIND, and what does flushing them cost the start?

    tests/isolated python -m bench.cold_flush [--zones 30000] [--entries 100000] [--parts none,listed,merged]

Each cache holds `entries` answers from a zone that is not ours. The zones list no cache (none), list both (listed), or
list both with `merge_under` set to their common parent (merged). secondaryd has CPU 0, and everything else CPU 1.
"""

import argparse
import re
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from bench import many_zones, measures
from bench.measures import report
from secondaryd.control.client import ControlClient
from secondaryd.wire.text import name_from_text
from tests.harness import workloads
from tests.harness.client import serial
from tests.harness.resolvers import BindCache, Unbound
from tests.harness.servers import Knot, Secondaryd, Zone

OTHER = "other.example."
LOGGED_COMMAND = re.compile(r"control cmd: |received control channel command ")


def warm_caches(stack, work, entries):
    text = workloads.apex(OTHER) + "* A 192.0.2.1\n"
    other = stack.enter_context(Knot(work / "other", [Zone(OTHER, workloads.write_zone(work / "wild", text))]))
    (work / "queries").write_text("".join(f"h{n}.{OTHER} A\n" for n in range(entries)))
    caches = {"unbound": Unbound, "bind": BindCache}
    caches = {name: stack.enter_context(kind(work / name, OTHER, other.port)) for name, kind in caches.items()}
    other.serving()
    for cache in caches.values():
        subprocess.check_output(
            measures.dnsperf(cache.listening(), work / "queries", 120, "-n", "1", "-q", "32", "-t", "10")
        )
    with socket.socket(socket.AF_UNIX) as control:  # Only from this level does Unbound log its commands.
        control.connect(str(caches["unbound"].sockets / "control"))
        control.sendall(b"UBCT1 verbosity 2\n")
        control.recv(100)
    return caches


def costs(cache):
    return len(LOGGED_COMMAND.findall(cache.log())), cache.cpu_seconds()


def cold_start(folder, primary, caches, settings):
    zones = [Zone(zone.name, primaries=[primary.port], extra=f"caches = {list(caches)}") for zone in primary.zones]
    tables = "".join(f"[caches.{name}]\n{cache.as_cache()}{settings}\n" for name, cache in caches.items())
    before = {name: costs(cache) for name, cache in caches.items()}
    with Secondaryd(folder, zones, cpu=0, extra=tables) as ours:
        started, client = time.monotonic(), ControlClient(ours.folder / "state")
        measures.seconds_until(lambda: all(serial(ours.port, zone.name) for zone in zones[-200:]), 0.05)
        report(folder.name, served_s=time.monotonic() - started, CPU_s=ours.cpu_seconds(), memory_MB=ours.memory_mb())
        waiting = dict(caches)
        while waiting and time.monotonic() - started < measures.PATIENCE:
            time.sleep(2)
            for status in client.status(name_from_text(zones[0].name)).caches:
                if status.name in waiting and status.confirmed >= len(zones) and not status.backlog:
                    commands, cpu = costs(waiting.pop(status.name))
                    report(
                        f"  {status.name}",
                        confirmed_s=time.monotonic() - started,
                        commands=commands - before[status.name][0],
                        its_CPU_s=cpu - before[status.name][1],
                        our_CPU_s=ours.cpu_seconds(),
                    )
        if waiting:
            raise SystemExit(f"not confirmed in time: {client.status(name_from_text(zones[0].name)).caches}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--zones", type=int, default=30_000)
    parser.add_argument("--entries", type=int, default=100_000)
    parser.add_argument("--parts", default="none,listed,merged")
    args = parser.parse_args()
    measures.prepare("unbound", "named")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped too.
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        primary = stack.enter_context(many_zones.primary(work := Path(folder), many_zones.names(args.zones)))
        caches = warm_caches(stack, work, args.entries)
        parts = {"none": ({}, ""), "listed": (caches, ""), "merged": (caches, 'merge_under = ["test"]')}
        for number, name in enumerate(args.parts.split(",")):
            cold_start(work / str(number) / name, primary, *parts[name])


if __name__ == "__main__":
    main()
