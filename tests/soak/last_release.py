"""The last release's own guides and command tests, taken from git history, against this build.

Their steps, their expected output and their assertions are the release's. Their fakes and their harness are today's,
since those are built on private modules. Where a test names such a module itself, MOVED gives today's name.
"""

import io
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

RELEASE = "833e372"  # 0.2.0
CHECKOUT = Path(__file__).parents[2]
SUITES = "tests/guides", "tests/cli"
SAMPLE = ("tests/cli/test_status.py",)
THEIR_FILES = "docs", "zones", "packaging", "README.md", "config.toml.example"
LONGEST_RUN = 1800

# Only private names belong here. If a test fails on what a command does or prints, the build must change,
# unless the message is in REWORDED.
MOVED = {
    "tests/cli/graph/test_graph.py": {"secondaryd.control.graph": "secondaryd.report.graph"},
    "tests/cli/test_status.py": {"secondaryd.control.readable": "secondaryd.report.readable"},
    "tests/cli/test_commands.py": {"import COMMANDS": "import command_names", "in COMMANDS:": "in command_names():"},
    "tests/cli/test_backup.py": {
        "from secondaryd.store import clock, holds, journal, offline, zone_list": (
            "from secondaryd.store import clock, offline, zone_list\n"
            "from secondaryd.store.data import journal\n"
            "from secondaryd.store.tables import HOLDS, Hold"
        ),
        "secondaryd.store.database": "secondaryd.store.lmdb.database",
        "await store.write(lambda txn: (server_secret(txn), then(txn, store.now())))": (
            "server_secret(store.committer)\n        await store.write(lambda txn: then(txn, store.now()))"
        ),
        "holds.save_hold(": "HOLDS.put(",
        "holds.hold_on(": "HOLDS.get(",
        "holds.Hold(": "Hold(",
    },
}

# Messages that misled, and have been changed on purpose. The changelog has each of them.
_NEXT = "\n     next step     "
REWORDED = {
    "docs/how-to/undo-a-bad-push.md": {
        "; `secondaryd release` ends that": "",
        "rolled back 1s ago; it takes no new version until `secondaryd release`": (
            f"rolled back by {socket.gethostname()} (this server) 1s ago; it takes no new version"
            f"{_NEXT}mend the zone on the primary, then run: secondaryd release example.com"
        ),
        "; `secondaryd diff` shows it, and `secondaryd release` accepts it": (
            f"{_NEXT}see what would be lost: secondaryd diff example.com"
            f"{_NEXT}if that is meant, accept it: secondaryd release example.com --serial 2044"
        ),
    },
    "docs/how-to/change-not-live.md": {
        "; `secondaryd release` ends that": "",
        " until `secondaryd release`": f"{_NEXT}to take new versions again, run: secondaryd release example.com",
    },
    "tests/cli/test_commands.py": {
        """("flush a", 2, 'did you mean "expire"?')""": """("flash a", 2, 'did you mean "flush"?')""",
    },
}


def last_release(folder, full):
    _lay_out(folder)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={folder / 'runs'}"]
    command += ["-n", "2", *SUITES] if full else SAMPLE
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=LONGEST_RUN, check=False)
    assert result.returncode == 0, result.stdout[-20_000:] + result.stderr
    return result.stdout.splitlines()[-1]


def _lay_out(folder):
    """The folder gets no package of its own, so the tests import and run the installed one."""
    archive = _from_history(*SUITES, *THEIR_FILES)
    shutil.copytree(CHECKOUT / "tests", folder / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(CHECKOUT / "pyproject.toml", folder)
    for suite in SUITES:
        shutil.rmtree(folder / suite)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
    for name, replacements in *MOVED.items(), *REWORDED.items():
        text = (folder / name).read_text("utf-8")
        for old, new in replacements.items():
            assert old in text, f"the release's {name} does not have {old!r}"
            text = text.replace(old, new)
        (folder / name).write_text(text, "utf-8")


def _from_history(*paths):
    git = ["git", "-C", CHECKOUT]
    if not shutil.which("git") or subprocess.call([*git, "cat-file", "-e", RELEASE], stderr=subprocess.DEVNULL):
        pytest.skip(f"it needs git, and a clone whose history has {RELEASE}")
    return subprocess.check_output([*git, "archive", RELEASE, *paths])
