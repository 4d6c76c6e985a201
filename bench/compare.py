"""secondaryd beside NSD, Knot DNS, BIND and Unbound, on the same zones, queries and primary.

    tests/isolated python -m bench.compare [--parts big,signed,many,cache] [--records N] [--zones N] [--chart FILE]

The server under test has CPU 0; the primary (Knot DNS) and dnsperf have CPU 1. Throughput is answers per
CPU-second of the server, because dnsperf can be the bottleneck: the median of rounds in which the servers take turns.
"""

import argparse
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from bench import chart, measures
from bench.measures import ZONE
from tests.harness import workloads
from tests.harness.client import ask, serial, wait
from tests.harness.resolvers import BindCache, SecondarydCache, Unbound
from tests.harness.servers import KINDS, Knot, Zone

OURS = "secondaryd"
CACHES = {"nsd": Unbound, "bind": BindCache, OURS: SecondarydCache}
HEADINGS = {"nsd": "NSD / Unbound", "knot": "Knot DNS", "bind": "BIND", OURS: OURS}
RATE = "answers per CPU-second"


class Comparison:
    """One run's samples, by figure and server."""

    def __init__(self, args):
        self.args, self.kinds = args, args.servers.split(",")
        self.samples = defaultdict(lambda: defaultdict(list))

    def load(self, figure, servers, work, names, mix, *flags):
        for number in range(self.args.rounds):
            queries = workloads.query_mix(work / "queries", ZONE, names, mix, 400_000, seed=f"{figure} {number}")
            for kind, server in servers.items():
                self.samples[f"{figure}, {RATE}"][kind].append(measures.throughput(server, queries, 2, *flags))

    def followers(self, stack, work, zone_file, figure=None):
        primary, servers = stack.enter_context(measures.primary(work, zone_file)), {}
        for kind in self.kinds:
            zones = [Zone(ZONE, primaries=[primary.port])]
            servers[kind] = stack.enter_context(KINDS[kind](work / kind, zones, cpu=0))
            seconds = measures.until_served(servers[kind])
            if figure:
                self.samples[figure][kind].append(seconds)
            time.sleep(1 + 2 * seconds)  # Some write the zone to disk afterwards.
        return primary, servers

    def big(self, stack, work):
        names = workloads.mixed_zone(work / "zone", ZONE, self.args.records)
        primary, servers = self.followers(stack, work, work / "zone", "First transfer, s")
        self.load("UDP popular names", servers, work, names, "hot", "-e")
        self.load("UDP all names alike", servers, work, names, "spread", "-e")
        self.load("UDP names that never repeat", servers, work, names, "flood", "-e")
        self.load("TCP", servers, work, names, "spread", "-e", "-m", "tcp")
        for kind, server in servers.items():
            self.samples["Memory, MB"][kind].append(server.memory_mb())
        for _ in range(7):
            wanted = measures.change_one_record(primary)
            for kind, server in servers.items():
                time.sleep(0.4)
                self.samples["One changed record, ms"][kind].append(measures.change_latency(server, wanted))
        time.sleep(4)
        primary.stop()
        for kind, server in [*servers.items()] * self.args.rounds:
            self.samples["Restart, s"][kind].append(measures.restart(server))

    def signed(self, stack, work):
        names = workloads.mixed_zone(work / "zone", ZONE, self.args.records // 10)
        _, servers = self.followers(stack, work, workloads.sign(work / "zone", ZONE, nsec3=True))
        self.load("NSEC3 denials", servers, work, names, "flood", "-D")

    def many(self, stack, work):
        primary = stack.enter_context(measures.small_zones(work, self.args.zones))
        zones = [Zone(zone.name, primaries=[primary.port]) for zone in primary.zones]
        for kind in self.kinds:
            with KINDS[kind](work / kind, zones, cpu=0) as server:
                self.samples["Many zones from cold, s"][kind].append(measures.until_all_served(server))
                self.samples["Many zones, MB"][kind].append(server.memory_mb())

    def cache(self, stack, work):
        names = workloads.mixed_zone(work / "zone", ZONE, 5_000)[::2]
        origin = stack.enter_context(Knot(work / "origin", [Zone(ZONE, work / "zone")], cpu=1))
        wait(lambda: serial(origin.port, ZONE), 30)
        (work / "all").write_text(
            "".join(f"{name}.{ZONE} {rtype}\n" for name in names for rtype in ("A", "AAAA", "MX"))
        )
        caches = {}
        for kind in filter(CACHES.__contains__, self.kinds):
            cache = caches[kind] = stack.enter_context(CACHES[kind](work / kind, ZONE, origin.port, cpu=0))
            wait(lambda cache=cache: ask(cache.port, ZONE, "SOA"), 30)
            measures.throughput(cache, work / "all", 30, "-e", "-n", "2")
        self.load("Resolver cache hits", caches, work, names, "hot", "-e")

    def report(self):
        """Print a Markdown table, and return each figure's ratio to the best peer; above 1 is better."""
        print("| Figure |", *[f"{HEADINGS[kind]} |" for kind in self.kinds], "Against the best |")
        print("|---|" + "--:|" * (len(self.kinds) + 1))
        ratios = {}
        for figure, samples in self.samples.items():
            row = {kind: statistics.median(values) for kind, values in samples.items()}
            peers = [value for kind, value in row.items() if kind != OURS]
            if peers and OURS in row:
                ratios[figure] = row[OURS] / max(peers) if RATE in figure else min(peers) / row[OURS]
            cells = [measures.shown(row.get(value)) for value in self.kinds]
            print(f"| {figure} |", *[f"{cell} |" for cell in cells], f"{measures.shown(ratios.get(figure))} |")
        return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--zones", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--servers", default=",".join(KINDS))
    parser.add_argument("--parts", default="big,signed,many,cache")
    parser.add_argument("--chart", type=Path, help="write the ratios there, as SVG")
    comparison = Comparison(parser.parse_args())
    measures.prepare(*[program for kind in comparison.kinds for program in KINDS[kind].programs])
    for part in comparison.args.parts.split(","):
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            getattr(comparison, part)(stack, Path(folder))
    ratios = comparison.report()
    if comparison.args.chart:
        comparison.args.chart.write_text(chart.bars({name.removesuffix(f", {RATE}"): r for name, r in ratios.items()}))


if __name__ == "__main__":
    main()
