"""One run of random changes against real caches. Run it under tests/isolated."""

import argparse
import signal
import tempfile
from pathlib import Path

from tests.harness.hierarchy import CACHES
from tests.soak.freshness.scenario import run

parser = argparse.ArgumentParser("python -m tests.soak.freshness", description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--steps", type=int, default=20)
parser.add_argument("--signing", choices=["none", "nsec", "nsec3"], default="none")
parser.add_argument(
    "--caches", nargs="+", choices=CACHES, default=CACHES, help="each after the one that it fetches from"
)
arguments = parser.parse_args()
signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped too.
with tempfile.TemporaryDirectory() as folder:
    print(run(Path(folder), arguments.seed, arguments.signing, arguments.steps, arguments.caches))
