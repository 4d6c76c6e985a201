"""Put the daemon through faults and past its limits, on loopback. Every run is bounded.

Run it under tests/isolated, and as root for anycast, full_disk, privileges and under_systemd.
A failed scenario's folder is kept.
"""

import argparse
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest

from tests.soak.scenarios import SCENARIOS


def run(name):
    """Returns whether it did not fail."""
    folder, started = Path(tempfile.mkdtemp(prefix=f"secondaryd-{name}-")), time.monotonic()
    try:
        result = SCENARIOS[name](folder, full=True)
    except pytest.skip.Exception as skipped:
        result = f"skipped: {skipped.msg}"
    except Exception:
        print(f"{name}: FAILED; see {folder}\n{traceback.format_exc()}", flush=True)
        return False
    shutil.rmtree(folder)
    print(f"{name} ({time.monotonic() - started:.0f} s): {result}", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser("python -m tests.soak", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=f"default: all of {', '.join(SCENARIOS)}")
    names = parser.parse_args().names
    if unknown := set(names) - set(SCENARIOS):
        parser.error(f"no scenario {min(unknown)}; there are {', '.join(SCENARIOS)}")
    passed = [run(name) for name in names or SCENARIOS]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
