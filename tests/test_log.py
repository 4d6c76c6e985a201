import json
import os
import signal
import subprocess
import sys
import threading

import pytest

from secondaryd import log, log_writer
from secondaryd.log_writer import LogWriter

VALUES = {"zone": b"\x07example\0", "serial": 7, "error": 'no "reply"\n', "key": None}
MESSAGE = r'primary failed: zone=example. serial=7 error="no \"reply\"\n"'


def test_text_json_and_an_embedding_program_get_one_grammar(capfd, caplog, monkeypatch):
    monkeypatch.setattr(log._Output, "least", 0)
    monkeypatch.setattr(log._Output, "render", log._Output.render)
    monkeypatch.setattr(log._Output, "writer", None)
    log.warning("primary failed", **VALUES)
    for form in "text", "json":
        log.configure(form)
        log.warning("primary failed", **VALUES)
    log.flush()
    text, as_json = capfd.readouterr().err.splitlines()
    assert caplog.messages == [MESSAGE]
    assert text.split(" ", 2)[1:] == ["warning", MESSAGE]
    assert list(json.loads(as_json).values())[1:] == ["warning", "primary failed", "example.", 7, VALUES["error"]]


def notice(count):
    return b"dropped %d\n" % count


def numbered(count):
    return [b"%099d\n" % number for number in range(count)]


@pytest.mark.parametrize("blocking", [True, False])
def test_a_pipe_that_nobody_reads_keeps_a_bounded_backlog_and_hears_of_the_rest(monkeypatch, blocking):
    monkeypatch.setattr(log_writer, "STALLED_AFTER", 0.05)
    reading, writing = os.pipe()
    os.set_blocking(writing, blocking)
    writer = LogWriter(writing, notice)
    lines = numbered(60_000)
    for line in lines:
        writer.add(line)
    assert not writer.flush(3600)
    kept = len(lines) - writer.dropped
    assert log_writer.MAX_BACKLOG - 100 < 100 * kept < log_writer.MAX_BACKLOG + (1 << 20)
    with open(reading, "rb") as pipe, open(writing, "wb"):
        read = [pipe.readline() for _ in range(kept + 1)]
        read.remove(notice(writer.dropped))
        assert read == lines[:kept]
        writer.add(b"later\n")
        assert pipe.readline() == b"later\n"


def test_lines_that_a_full_disk_refuses_are_reported_once_there_is_room(tmp_path):
    with open("/dev/full", "wb") as full, open(tmp_path / "log", "wb") as roomy:
        writer = LogWriter(full.fileno(), notice)
        for line in numbered(3):
            writer.add(line)
        assert writer.flush(30)
        os.dup2(roomy.fileno(), full.fileno())
        writer.add(b"later\n")
        assert writer.flush(30)
    assert (tmp_path / "log").read_bytes() == b"later\ndropped 3\n"


def test_writers_that_share_a_pipe_never_cut_into_each_others_lines():
    reading, writing = os.pipe()
    lines = numbered(5000)
    writers = [LogWriter(writing, notice) for _ in range(3)]
    for line in lines:
        for writer in writers:
            writer.add(line)
    with open(reading, "rb") as pipe, open(writing, "wb"):
        assert sorted(pipe.readline() for _ in range(3 * len(lines))) == sorted(3 * lines)


def test_the_thread_takes_no_signal_and_its_starter_still_does(tmp_path):
    others = set(threading.enumerate())
    with open(tmp_path / "log", "wb") as file:
        writer = LogWriter(file.fileno(), notice)
        writer.add(b"line\n")
        assert writer.flush(30)
    (thread,) = set(threading.enumerate()) - others
    with open(f"/proc/self/task/{thread.native_id}/status") as status:
        blocked = next(int(line.split()[1], 16) for line in status if line.startswith("SigBlk"))
    assert all(blocked >> number - 1 & 1 for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGCHLD))
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


BURST = "from secondaryd import log\nlog.configure()\nfor n in range({}): log.info('line', n=n, text='x' * 900)"


def test_a_burst_larger_than_the_backlog_is_all_there_after_a_normal_exit(tmp_path):
    with open(tmp_path / "log", "wb") as file:
        subprocess.run([sys.executable, "-c", BURST.format(10_000)], stderr=file, check=True)
    numbers = [line.split()[3] for line in (tmp_path / "log").read_text().splitlines()]
    assert numbers == [f"n={number}" for number in range(10_000)]


def test_a_process_whose_log_is_not_read_still_ends():
    with subprocess.Popen([sys.executable, "-c", BURST.format(1000)], stderr=subprocess.PIPE) as process:
        assert process.wait(30) == 0
