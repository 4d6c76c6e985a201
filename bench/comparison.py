"""One run of `bench.compare`: its samples, and the steps that its parts share."""

import statistics
import time
from collections import defaultdict

from bench import measures
from bench.measures import ZONE
from tests.harness import workloads
from tests.harness.servers import KINDS, Zone

OURS = "secondaryd"
HEADINGS = {"nsd": "NSD / Unbound", "knot": "Knot DNS", "bind": "BIND", OURS: OURS}
RATE = "answers per CPU-second"
QUERIES = 400_000


class Comparison:
    def __init__(self, args):
        self.args, self.kinds = args, args.servers.split(",")
        self._samples = defaultdict(lambda: defaultdict(list))

    def note(self, figure, kind, value):
        self._samples[figure][kind].append(value)

    def rates(self, figure, servers, queries_for, *flags, seconds=2):
        """The servers take turns. `queries_for` writes the file of one round, given its number."""
        for number in range(self.args.rounds):
            queries = queries_for(number)
            for kind, server in servers.items():
                self.note(f"{figure}, {RATE}", kind, measures.throughput(server, queries, seconds, *flags))

    def mixed_rates(self, figure, servers, work, names, mix, *flags):
        def queries_for(number):
            return workloads.query_mix(work / "queries", ZONE, names, mix, QUERIES, f"{figure} {number}")

        self.rates(figure, servers, queries_for, *flags)

    def followers(self, stack, work, zone_file, figure=None, zone=ZONE):
        """A primary, and each kind of server as its secondary."""
        primary, servers = stack.enter_context(measures.primary(work, zone_file, zone=zone)), {}
        for kind in self.kinds:
            servers[kind] = stack.enter_context(KINDS[kind](work / kind, [Zone(zone, primaries=[primary.port])], cpu=0))
            seconds = measures.until_served(servers[kind], zone)
            if figure:
                self.note(figure, kind, seconds)
            time.sleep(1 + 2 * seconds)  # Some write the zone to disk afterwards.
        return primary, servers

    def changes(self, figure, primary, servers):
        for _ in range(7):
            wanted = measures.change_one_record(primary)
            for kind, server in servers.items():
                time.sleep(0.4)
                self.note(figure, kind, measures.change_latency(server, wanted))

    def report(self):
        """Print a Markdown table, and return each figure's ratio to the best peer; above 1 is better."""
        print("| Figure |", *[f"{HEADINGS[kind]} |" for kind in self.kinds], "Against the best |")
        print("|---|" + "--:|" * (len(self.kinds) + 1))
        ratios = {}
        for figure, samples in self._samples.items():
            row = {kind: statistics.median(values) for kind, values in samples.items()}
            peers = [value for kind, value in row.items() if kind != OURS]
            if peers and OURS in row:
                ratios[figure] = row[OURS] / max(peers) if RATE in figure else min(peers) / row[OURS]
            cells = [measures.shown(row.get(value)) for value in self.kinds]
            print(f"| {figure} |", *[f"{cell} |" for cell in cells], f"{measures.shown(ratios.get(figure))} |")
        return ratios
