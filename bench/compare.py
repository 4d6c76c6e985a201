"""secondaryd beside NSD, Knot DNS, BIND and Unbound, on the same zones, queries and primary.

    tests/isolated python -m bench.compare [--parts NAME,NAME] [--records N] [--zones N] [--chart FILE]

The server under test has CPU 0; the primary (Knot DNS) and dnsperf have CPU 1. Throughput is answers per
CPU-second of the server, because dnsperf can be the bottleneck: the median of rounds in which the servers take turns.
"""

import argparse
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bench import chart, many_zones, measures, one_zone, resolving
from bench.comparison import RATE, Comparison
from tests.harness.servers import KINDS

PARTS = {
    part.__name__: part
    for part in (
        *(one_zone.big, one_zone.rewrite, one_zone.file),
        *(one_zone.signed, one_zone.root, one_zone.verified, one_zone.secure),
        *(many_zones.many, resolving.cache, resolving.misses),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--zones", type=int, default=30_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--servers", default=",".join(KINDS))
    parser.add_argument("--parts", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--root", type=Path, help="a copy of the root zone; without it, one of that shape is made")
    parser.add_argument("--chart", type=Path, help="write the ratios there, as SVG")
    run = Comparison(parser.parse_args())
    if unknown := set(run.args.parts.split(",")) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    measures.prepare(*[program for kind in run.kinds for program in KINDS[kind].programs])
    for name in run.args.parts.split(","):
        print(f"measuring {name}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            PARTS[name](run, stack, Path(folder))
    ratios = run.report()
    if run.args.chart:
        run.args.chart.write_text(chart.bars({name.removesuffix(f", {RATE}"): r for name, r in ratios.items()}))


if __name__ == "__main__":
    main()
