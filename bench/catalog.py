"""How secondaryd's costs grow with the members of one catalog.

    tests/isolated python -m bench.catalog [--zones N,N]

secondaryd has CPU 0; the primary (Knot DNS), dnsperf and this script have CPU 1.
"""

import argparse
import re
import statistics
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path

import dns.query
import dns.update

from bench import many_zones, measures
from bench.measures import report
from tests.harness import workloads
from tests.harness.client import notify
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Secondaryd, Zone

CATALOG = "catalog.test."
LATE_MEMBERS = 5
QUERY_RATE = 10_000
LOAD_SECONDS = 4


def timed(action, *arguments):
    started = time.monotonic()
    action(*arguments)
    return time.monotonic() - started


def fetch(url):
    with urllib.request.urlopen(url, timeout=60) as response:
        response.read()


def command(ours, *arguments):
    if (result := ours.cli(*arguments)).returncode:
        raise SystemExit(f"{arguments[0]} failed: {result.stderr or result.stdout[:2000]}")


def new_member_ms(primary, ours, name):
    update = dns.update.UpdateMessage(CATALOG)
    update.add(f"{name.partition('.')[0]}.zones", 0, "PTR", name)
    dns.query.tcp(update, HOST, port=primary.port, timeout=60)
    time.sleep(0.4)
    notify(ours.port, CATALOG)
    return 1000 * measures.until_served(ours, name, 0.0002)


def query_times(ours, queries):
    """At a steady rate, so that a delay shows as waiting and not as fewer queries."""
    flags = "-e", "-v", "-Q", str(QUERY_RATE), "-q", "2000"
    before, text = ours.cpu_seconds(), subprocess.check_output(measures.dnsperf(ours, queries, LOAD_SECONDS, *flags))
    waits = sorted(1000 * float(seconds) for seconds in re.findall(rb"^> N\S+ \S+ \S+ ([\d.]+)$", text, re.MULTILINE))
    return {
        "median_ms": statistics.median(waits),
        "99th_percentile_ms": waits[len(waits) * 99 // 100],
        "worst_ms": waits[-1],
        "lost": int(re.search(rb"Queries lost:\s+(\d+)", text)[1]),
        "CPU_s": ours.cpu_seconds() - before,
    }


def measure(work, count):
    zones = many_zones.names(count + LATE_MEMBERS)
    members = zones[:count]
    text = workloads.apex(CATALOG) + 'version TXT "2"\n'
    (work / "catalog").write_text(text + "".join(f"m{n}.zones PTR {name}\n" for n, name in enumerate(members)))
    queries, port = many_zones.write_queries(work / "queries", members, 1), free_port()
    with many_zones.primary(work, zones, Zone(CATALOG, work / "catalog")) as primary:
        measures.until_served(primary, CATALOG)
        catalog = Zone(CATALOG, primaries=[primary.port], extra="catalog = true")
        with Secondaryd(work / "ours", [catalog], cpu=0, extra=f'[http]\nlisten = "{HOST}:{port}"\n') as ours:
            title, seconds = f"{count:,} zones", many_zones.until_all_have(ours, members, 1)
            report(title, from_cold_s=seconds, CPU_s=ours.cpu_seconds(), memory_MB=ours.memory_mb())
            measures.until_idle()
            report(
                title,
                status_s=max(timed(command, ours, "status") for _ in range(3)),
                page_s=max(timed(fetch, f"http://{HOST}:{port}/") for _ in range(3)),
                metrics_s=max(timed(fetch, f"http://{HOST}:{port}/metrics") for _ in range(3)),
                new_member_ms=statistics.median(new_member_ms(primary, ours, name) for name in zones[count:]),
            )
            query_times(ours, queries)  # This maps the store's pages.
            report("queries at rest", **query_times(ours, queries))
            restart = measures.restart(ours, members[0])
            measures.seconds_until(lambda: " ready" in ours.log().rpartition("starting")[2], 0.05)
            report("queries in the round of refreshes after a restart", **query_times(ours, queries))
            report(title, restart_s=restart)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--zones", default="30000,300000")
    counts = map(int, parser.parse_args().zones.split(","))
    measures.prepare()
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            measure(Path(folder), count)


if __name__ == "__main__":
    main()
