import os
import re
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from secondaryd.cli.demo.cluster import Cluster
from tests.harness.client import eventually, serial, values
from tests.harness.ports import HOST, free_port
from tests.harness.servers import SECONDARYD

SAMPLES = Path(__file__).parents[3] / "zones"


@contextmanager
def demo(folder, *arguments):
    """Runs until it says that it is waiting for Ctrl-C, and gives the process and what it printed."""
    command = [*SECONDARYD, "demo", *arguments]
    environment = os.environ | {"TMPDIR": str(folder)}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            printed = ""
            while "Ctrl-C" not in printed and (line := process.stdout.readline()):
                printed += line
            assert "Ctrl-C" in printed, printed
            yield process, printed
        finally:
            process.terminate()


def daemons_in(folder):
    found = []
    for command_line in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            found += [command_line] * (os.fsencode(folder) in command_line.read_bytes())
    return found


def dig_port(printed):
    return int(re.search(r"dig @127.0.0.1 -p (\d+)", printed)[1])


def test_the_tour_tells_its_story_stays_up_and_leaves_nothing(tmp_path):
    with demo(tmp_path, "--keep") as (process, printed):
        assert len(re.findall(r"answers 192.0.2.2 after +\d+ ms", printed)) == 6
        assert "serial 3 is kept back: it would lose 4 of 6 records" in printed
        assert "The resolvers still answer 192.0.2.2." in printed
        assert len(re.findall(r"is back at 192.0.2.2 after +\d+ ms", printed)) == 6
        assert "Serial 4 is served again" in printed and "all serve its serial 6" in printed
        assert len(re.findall(r"expired after +[\d.]+ s", printed)) == 4
        assert eventually(lambda: values(dig_port(printed), "www.example.com", "A") == {"192.0.2.2"})
        assert len(daemons_in(tmp_path)) >= 7
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    assert (daemons_in(tmp_path), list(tmp_path.iterdir())) == ([], [])


def test_every_sample_zone_is_served_and_the_daemons_die_with_the_demo(tmp_path):
    with demo(tmp_path, "--zones", SAMPLES) as (process, printed):
        assert [serial(dig_port(printed), path.stem, timeout=10) for path in SAMPLES.glob("*.zone")] == [1, 1, 1]
        process.kill()
    assert eventually(lambda: not daemons_in(tmp_path))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_start_leaves_nothing(tmp_path, stop):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*SECONDARYD, "demo"], env=environment, stderr=subprocess.PIPE) as process:
        assert eventually(lambda: daemons_in(tmp_path))
        process.send_signal(stop)
        assert (process.stderr.read().strip(), process.wait()) == (b"", 130)
    assert eventually(lambda: not daemons_in(tmp_path))
    assert list(tmp_path.iterdir()) == []


def test_a_port_that_is_taken_is_replaced_everywhere(tmp_path):
    port = free_port()
    with socket.create_server((HOST, port)), Cluster(tmp_path) as cluster:
        cluster.write_configs(dict.fromkeys("ab", f'[server]\nlisten = ["{HOST}:{port}"]'))
    assert cluster.address("a") == cluster.address("b") != (HOST, port)


def test_two_demos_choose_different_ports_before_either_has_started(tmp_path):
    config = {"a": f'[server]\nlisten = ["{HOST}:{free_port()}"]'}
    with Cluster(tmp_path) as first, Cluster(tmp_path) as second:
        first.write_configs(config)
        second.write_configs(config)
    assert first.address("a") != second.address("a")


def test_it_overwrites_nothing(cli, tmp_path):
    (tmp_path / "primary.toml").write_text("mine")
    assert cli("demo", "--dir", ".") == (1, "", ". is not empty; the demo overwrites nothing\n")
