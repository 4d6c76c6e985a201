"""Run the refresh simulation over a range of seeds. Each failure is named, and the shortest trace is printed."""

import argparse
import sys
import time

from tests.simulation.runs import HARNESSES, failures


def main():
    parser = argparse.ArgumentParser("python -m tests.simulation", description=__doc__)
    parser.add_argument("harness", choices=HARNESSES)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    found = list(failures(options.harness, range(options.first, options.first + options.runs)))
    if found:
        print(min(found, key=lambda failure: len(str(failure))))
    for failure in found:
        print(f"seed {failure.seed}: {failure.cause!r}")
    print(f"{len(found)} of {options.runs} runs failed, in {time.process_time():.0f} s of CPU time")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
