"""A kill -9 at any point of a migration loses nothing."""

import lzma
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from secondaryd.store.clock import Clock
from secondaryd.store.committer import Committer
from secondaryd.store.lmdb.database import FILE_NAME, FORMAT, Database

# For each folder in turn a child migrates it, and is killed one step later than the last, until one gets through.
# A step is any line of the store's code, so they include those just before and after each write and commit.
KILLER = """
import itertools, os, signal, sys
from secondaryd.store.clock import Clock
from secondaryd.store.committer import Committer
from secondaryd.store.lmdb.database import Database

def trace(frame, event, argument):
    if frame.f_code.co_filename.endswith(("migration.py", "committer.py")) or frame.f_code.co_name == "writing":
        if event == "line" and next(steps) == last:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

for last, folder in enumerate(sys.stdin):
    if (child := os.fork()) == 0:
        database, steps = Database(folder.strip(), map_size=1 << 24), itertools.count()
        sys.settrace(trace)
        Committer(database, Clock())
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def rows(database):
    """All but the clock, which each commit stores."""
    with database.read() as txn:
        return [[row for row in table.items() if row[0] != b"clock"] for table in txn.tables()]


def before_and_after_a_start(folder):
    with closing(Database(folder, durable=False, map_size=1 << 24)) as database:
        before = database.format, rows(database)
        Committer(database, Clock())
        return before, rows(database)


@pytest.mark.parametrize("old_format", range(1, FORMAT))
def test_a_kill_at_any_step_leaves_one_format_or_the_other_whole(tmp_path, old_format):
    fixture = lzma.decompress((Path(__file__).parent / f"format-{old_format}.mdb.xz").read_bytes())
    (tmp_path / FILE_NAME).write_bytes(fixture)
    original, migrated = before_and_after_a_start(tmp_path)
    assert original[0] == old_format
    formats = []
    with subprocess.Popen([sys.executable, "-c", KILLER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as killer:
        while True:
            (tmp_path / FILE_NAME).write_bytes(fixture)
            killer.stdin.write(bytes(tmp_path) + b"\n")
            killer.stdin.flush()
            if (status := int(killer.stdout.readline())) == 0:
                break
            assert status == -9
            left, restarted = before_and_after_a_start(tmp_path)
            assert left in (original, (FORMAT, migrated))
            assert restarted == migrated
            formats.append(left[0])
    assert formats.count(old_format) > 50
    assert FORMAT in formats
