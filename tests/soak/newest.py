"""The tests that involve NSD, Knot DNS, BIND or Unbound, against their newest releases."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
PROGRAMS = CHECKOUT / "build/newest/bin"
ONLY_FOR_THEM = "tests/soak/newest_quic.py"
LONGEST_RUN = 3600
_STARTS_A_PEER = re.compile(
    r"\b(Nsd|Knot|Bind|BindCache|Unbound|PEERS|KINDS|accepted_by)\b|\bneeds\(|"
    r"tests\.(harness\.(hierarchy|resolvers)|fanout\.servers|guides)"
)


def newest_peers(folder, full):
    """At the small size, it only checks that the tests which need them can still be loaded."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={folder / 'runs'}"]
    command += ["-n", "2", ONLY_FOR_THEM, *files_with_peers()] if full else ["--collect-only", ONLY_FOR_THEM]
    if full and not PROGRAMS.exists():
        pytest.skip(f"run tests/fetch-newest-peers {PROGRAMS.parent} first")
    environment = {**os.environ, "PATH": f"{PROGRAMS}:{os.environ['PATH']}"}
    result = subprocess.run(
        command, cwd=CHECKOUT, env=environment, capture_output=True, text=True, timeout=LONGEST_RUN, check=False
    )
    assert result.returncode == 0, result.stdout[-20_000:] + result.stderr
    return result.stdout.splitlines()[-1]


def files_with_peers():
    files = sorted(CHECKOUT.glob("tests/**/test_*.py"))
    return [path for path in files if _STARTS_A_PEER.search(path.read_text("utf-8"))]
