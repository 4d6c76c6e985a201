import itertools
import os
import random
import socket
import threading
from contextlib import ExitStack

import pytest
import trio

from secondaryd import log
from secondaryd.control import protocol, server
from secondaryd.control.client import ControlClient, NotRunning
from secondaryd.control.commands import ExpireName, Export, ListZones, RefreshZone, Reload
from secondaryd.errors import SecondarydError
from secondaryd.fanout.request import FlushRequest
from secondaryd.log_writer import LogWriter
from secondaryd.status import Reloaded
from secondaryd.wire.record import Record
from tests.control.fakes import FakeControls, busy_status, control_socket
from tests.harness.client import eventually

ZONE = b"\1a\7example\0"
RECORD = Record(ZONE, 1, 60, b"\xc0\0\2\1")


@pytest.fixture
def controls(tmp_path):
    with control_socket(tmp_path, FakeControls(busy_status())) as controls:
        yield controls


def connect(state_dir):
    sock = socket.socket(socket.AF_UNIX)
    with protocol.control_address(state_dir) as address:
        sock.connect(address)
    return sock


def test_commands_and_results_cross_the_socket_unchanged(tmp_path, controls):
    client = ControlClient(tmp_path)
    assert client.status() == busy_status()
    assert client.call(RefreshZone(ZONE, full=True, wait=False)).name == "a.example."
    assert client.call(Reload()) == Reloaded()
    assert client.call(ExpireName(FlushRequest("www.example.")))[0].detail == "www.example."
    assert client.call(ListZones("B")) == ["big.example."]
    assert controls.calls == [("refresh", ZONE, True, False), ("reload", None)]


def test_a_command_returns_only_once_the_log_has_its_lines(tmp_path, controls, monkeypatch):
    monkeypatch.setattr("secondaryd.log_writer.GATHER", 3600)
    monkeypatch.setattr(server, "WAIT_FOR_LOG", 30)
    reading, writing = os.pipe()
    with open(reading, "rb", 0) as pipe, open(writing, "wb"):
        monkeypatch.setattr(log._Output, "writer", LogWriter(writing, bytes))
        log.error("first")
        assert b"first" in pipe.read(1000)
        log.error("second")
        ControlClient(tmp_path).call(Reload())
        os.set_blocking(reading, False)
        assert b"second" in pipe.read(1000)


def test_only_our_user_can_connect(tmp_path, controls):
    assert (tmp_path / "control.sock").stat().st_mode & 0o777 == 0o600


def test_a_state_folder_deeper_than_a_socket_address_works(tmp_path):
    deep = tmp_path / ("x" * 200) / ("y" * 200)
    with control_socket(deep, FakeControls(busy_status())):
        assert ControlClient(deep).status().pid == 1


def test_a_socket_left_by_a_crash_means_not_running_and_is_replaced(tmp_path):
    server.listen(tmp_path).close()
    with pytest.raises(NotRunning):
        ControlClient(tmp_path).status()
    with control_socket(tmp_path, FakeControls(busy_status())):
        assert ControlClient(tmp_path).status().pid == 1


def test_our_own_bug_is_logged_and_stops_nothing(tmp_path, controls, caplog):
    controls.reload = None
    with pytest.raises(SecondarydError, match="internal error"):
        ControlClient(tmp_path).call(Reload())
    assert ControlClient(tmp_path).status().pid == 1


def test_garbage_gets_an_error_and_stops_nothing(tmp_path, controls):
    rng = random.Random(1)
    payloads = [rng.randbytes(rng.randrange(1, 40)) for _ in range(50)]
    frames = [protocol.HEADER.pack(protocol.COMMAND, len(payload)) + payload for payload in payloads]
    for data in [*frames, protocol.HEADER.pack(protocol.COMMAND, 2**31), b"status\n"]:
        with connect(tmp_path) as sock:
            sock.sendall(data)
            assert b"does not understand" in sock.recv(1000)
    assert ControlClient(tmp_path).status().pid == 1


def test_connections_past_the_bound_are_told_so(tmp_path, controls):
    with ExitStack() as stack:
        for _ in range(server.MAX_CONNECTIONS):
            stack.enter_context(connect(tmp_path))
        with connect(tmp_path) as one_more:
            assert b"busy" in one_more.recv(1000)
        with pytest.raises(SecondarydError, match="busy"):
            ControlClient(tmp_path).status()


def test_export_streams_and_lets_go_of_the_snapshot_when_the_reader_leaves(tmp_path, controls):
    controls.records = itertools.repeat(RECORD)
    records = ControlClient(tmp_path).records(Export(ZONE))
    assert list(itertools.islice(records, 1200)) == [RECORD] * 1200
    assert ControlClient(tmp_path).status().pid == 1
    records.close()
    assert eventually(lambda: controls.calls == [("export ended", ZONE)])


def test_a_hung_daemon_is_reported(tmp_path):
    with server.listen(tmp_path), pytest.raises(SecondarydError, match="does not answer"):
        ControlClient(tmp_path, patience=0.05).status()


def test_a_slow_reload_sends_heartbeats_and_outlives_its_client(tmp_path, controls, monkeypatch):
    monkeypatch.setattr(server, "HEARTBEAT", 0.01)
    client_left, finished = threading.Event(), threading.Event()

    async def reload(zone):
        await trio.to_thread.run_sync(client_left.wait)
        await trio.sleep(0.05)
        finished.set()

    controls.reload = reload
    with connect(tmp_path) as sock:
        sock.sendall(protocol.frame(protocol.COMMAND, Reload(None)))
        assert sock.recv(1) == protocol.WORKING
    client_left.set()
    assert finished.wait(30)
