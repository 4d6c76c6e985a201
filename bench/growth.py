"""How secondaryd's costs grow with its data, and what heavy work does to everything else.

    tests/isolated python -m bench.growth [--parts records,busy,file] [--records N,N]

secondaryd has CPU 0; the primary (Knot DNS), dnsperf and this script have CPU 1.
"""

import argparse
import re
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import dns.message

from bench import measures
from bench.measures import ZONE, report
from tests.harness import workloads
from tests.harness.client import serial
from tests.harness.servers import Knot, Secondaryd, Zone

SMALL = "small.test."
IDLE = 10


def idle_cpu(server):
    before = server.cpu_seconds()
    time.sleep(IDLE)
    return server.cpu_seconds() - before


def records(work, count):
    workloads.mixed_zone(work / "zone", ZONE, count)
    with measures.primary(work, work / "zone") as primary:
        with Secondaryd(work / "ours", [Zone(ZONE, primaries=[primary.port])], cpu=0) as ours:
            report(
                f"{count:,} records",
                first_transfer_s=measures.until_served(ours),
                memory_MB=ours.memory_mb(),
                store_MB=(ours.folder / "state" / "zones.mdb").stat().st_size / 2**20,
                change_ms=statistics.median(
                    measures.change_latency(ours, measures.change_one_record(primary)) for _ in range(5)
                ),
                restart_s=statistics.median(measures.restart(ours) for _ in range(3)),
                idle_CPU_s_in_10_s=time.sleep(2) or idle_cpu(ours),
            )


def small_primary(work):
    """A server of its own, because Knot DNS keeps a connection waiting behind another's transfer."""
    return Knot(work / "second", [Zone(SMALL, workloads.write_zone(work / "small", workloads.apex(SMALL)))], cpu=1)


def changes_during(condition, primary, ours):
    """The small zone's latencies, for as long as a condition holds."""
    latencies = []
    while not latencies or condition():
        latencies.append(measures.change_latency(ours, measures.change_one_record(primary, SMALL), SMALL))
        time.sleep(0.05)
    return {"changes": len(latencies), "median_ms": statistics.median(latencies), "worst_ms": max(latencies)}


def drain_transfers(ours, stop):
    while not stop.is_set():
        with socket.create_connection(ours.address, timeout=30) as sock:
            sock.sendall(dns.message.make_query(ZONE, "AXFR").to_wire(prepend_length=True))
            sock.shutdown(socket.SHUT_WR)
            while sock.recv(1 << 20) and not stop.is_set():
                pass


def busy(work, count):
    """One large transfer comes in and another goes out, at half the query rate that dnsperf can reach."""
    names = workloads.mixed_zone(work / "zone", ZONE, count)
    queries = workloads.query_mix(work / "queries", ZONE, names, "spread", 400_000, "busy")
    (work / "other").write_text((work / "zone").read_text().replace(ZONE, "other.test.", 1))
    with (
        measures.primary(work, work / "zone", Zone("other.test.", work / "other")) as primary,
        small_primary(work) as small,
    ):
        followed = [
            Zone(name, primaries=[at.port]) for name, at in ((ZONE, primary), (SMALL, small), ("other.test.", primary))
        ]
        measures.until_served(primary, "other.test.")
        with Secondaryd(work / "ours", followed[:2], cpu=0) as ours:
            measures.until_served(ours)
            rate = measures.answered(subprocess.check_output(measures.dnsperf(ours, queries, 2), text=True)) // 4
            command = measures.dnsperf(ours, queries, 30, "-Q", str(rate), "-q", "2000")
            stop = threading.Event()
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
                (draining := threading.Thread(target=drain_transfers, args=(ours, stop))).start()
                ours.zones = followed
                ours.reload()
                latencies = changes_during(lambda: not serial(ours.port, "other.test.", 5), small, ours)
                stop.set()
                draining.join()
                load.send_signal(2)
                result = load.communicate()[0]
            lost = int(re.search(r"Queries lost:\s+(\d+)", result)[1])
            reached = round(float(re.search(r"Queries per second:\s+([\d.]+)", result)[1]))
            waited = 1000 * float(re.search(r"Average Latency \(s\):\s+([\d.]+)", result)[1])
            report("queries during transfers", offered_per_s=rate, answered_per_s=reached, mean_ms=waited, lost=lost)
            report("a small zone during transfers", **latencies)
            alone, ours.options = ours.memory_mb(), "workers = 2"
            ours.reload()
            time.sleep(2)
            measures.throughput(ours, queries, 4)
            report("a second worker", memory_before_MB=alone, after_MB=ours.memory_mb())


def file(work, count):
    workloads.mixed_zone(work / "file", "file.test.", count // 10)
    with small_primary(work) as primary:
        with Secondaryd(work / "ours", [Zone(SMALL, primaries=[primary.port])], cpu=0) as ours:
            measures.until_served(ours, SMALL)
            ours.zones.append(Zone("file.test.", work / "file"))
            started = time.monotonic()
            ours.reload()
            latencies = changes_during(lambda: not serial(ours.port, "file.test."), primary, ours)
            report(f"a file of {count // 10:,} records", load_s=time.monotonic() - started, **latencies)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", default="records,busy,file")
    parser.add_argument("--records", default="1000000,10000000")
    args = parser.parse_args()
    measures.prepare()
    sizes = list(map(int, args.records.split(",")))
    parts = {
        "records": (records, sizes),
        "busy": (busy, sizes[:1]),
        "file": (file, sizes[:1]),
    }
    for name in args.parts.split(","):
        part, amounts = parts[name]
        for amount in amounts:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder), amount)


if __name__ == "__main__":
    main()
