"""dnstap's outputs when things go wrong, and the bounds of `tail`."""

import socket
import subprocess
from contextlib import ExitStack, asynccontextmanager

import pytest
import trio

from secondaryd.config.load import ConfigError, load_text
from secondaryd.errors import SecondarydError
from secondaryd.traffic import writer
from secondaryd.traffic.dnstap import READY
from secondaryd.traffic.monitor import MAX_TAILS, TrafficMonitor
from secondaryd.traffic.observed import Observed, from_worker
from secondaryd.traffic.tail import MAX_WAITING
from secondaryd.wire.message import Message, Question
from secondaryd.worker.tap import Tap
from tests.harness.needs import needs

ACCEPT = READY[:11] + b"\1" + READY[12:]


def seen(name=b"\1a\0", padding=0):
    query = Message(question=Question(name, 1))
    return Observed(1e9, "udp", bytes(4), query.to_wire() + bytes(padding), query.reply().to_wire())


def monitor_with(switched):
    return TrafficMonitor(None, switched.append, lambda: 0)


@asynccontextmanager
async def writing(folder, settings):
    monitor = monitor_with([])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(monitor.write_dnstap, load_text(f"[dnstap]\n{settings}", folder / "config.toml"))
        await until(monitor.dnstap_status)
        yield monitor
        nursery.cancel_scope.cancel()


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.01)


def count_in(path):
    needs("dnstap-read")
    return len(subprocess.run(["dnstap-read", path], capture_output=True, check=True).stdout.splitlines())


async def test_a_full_or_moved_file_is_ended_and_another_begun(tmp_path):
    async with writing(tmp_path, 'file = "tap"\nmax_file_size = "1M"\nresponses = false') as monitor:
        monitor.observe([seen(padding=1000)] * 1500)
        await until(lambda: monitor.dnstap_status().written == 1500)
        (tmp_path / "tap").rename(tmp_path / "moved")
        monitor.observe([seen()])
    assert (tmp_path / "tap.1").stat().st_size <= 1 << 20
    assert (count_in(tmp_path / "tap.1") + count_in(tmp_path / "moved"), count_in(tmp_path / "tap")) == (1500, 1)


async def test_a_file_that_is_emptied_in_place_is_begun_again(tmp_path):
    async with writing(tmp_path, 'file = "tap"\nresponses = false') as monitor:
        monitor.observe([seen()] * 2)
        await until(lambda: monitor.dnstap_status().written)
        (tmp_path / "tap").write_bytes(b"")
        monitor.observe([seen()])
    assert count_in(tmp_path / "tap") == 1


async def test_a_writer_that_has_handed_over_never_moves_its_successors_file(tmp_path):
    settings, tap = 'file = "tap"\nmax_file_size = "1M"\nresponses = false', tmp_path / "tap"

    async def record(monitor, batch):
        before = monitor.dnstap_status()
        monitor.observe(batch)
        await until(lambda: (now := monitor.dnstap_status()).written == before.written + len(batch) or now.dropped)

    async with writing(tmp_path, settings) as old:
        await record(old, [seen()])
        await old.hand_over()
        tap.rename(tmp_path / "tap.1")  # The successor is between moving the old file and making its own.
        await record(old, [seen()])
        assert not tap.exists()
        async with writing(tmp_path, settings) as new:
            await record(new, [seen()])
            await record(old, [seen(padding=1000)] * 1500)
            await record(new, [seen()])
        status = old.dnstap_status()
    assert (status.written + status.dropped, status.dropped > 0) == (1502, True)
    assert (count_in(tmp_path / "tap.1"), count_in(tap)) == (status.written, 2)


async def test_a_file_of_another_kind_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    async with writing(tmp_path, 'file = "notes"') as monitor:
        await until(lambda: monitor.dnstap_status().error)
        monitor.observe([seen()])
        await until(lambda: monitor.dnstap_status().dropped == 1)
        assert "not a dnstap file" in monitor.dnstap_status().error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(("greeting", "error"), [(ACCEPT, "reads too slowly"), (b"HTTP/1.1", "does not speak")])
async def test_a_bad_collector_costs_only_drops(tmp_path_factory, monkeypatch, greeting, error):
    folder = tmp_path_factory.mktemp("s")
    monkeypatch.setattr("secondaryd.traffic.outputs.PATIENCE", 2)
    monkeypatch.setattr(writer, "RETRY", 1000)
    with trio.socket.socket(socket.AF_UNIX) as listener:
        await listener.bind(str(folder / "tap"))
        listener.listen()
        async with writing(folder, 'socket = "tap"') as monitor:
            with (await listener.accept())[0] as collector:
                for _ in range(200):
                    monitor.observe([seen(padding=60_000)])
                await collector.send(greeting)
                assert monitor.dnstap_status().dropped > 100
                await until(lambda: monitor.dnstap_status().error)
            status = monitor.dnstap_status()
    assert error in status.error and status.written + status.dropped == 200


@pytest.mark.parametrize("is_noticed", [True, False])
async def test_a_collector_that_restarts_gets_all_that_comes_afterwards(tmp_path_factory, monkeypatch, is_noticed):
    folder = tmp_path_factory.mktemp("s")
    monkeypatch.setattr(writer, "RETRY", 0.1)

    async def receive(collector, wanted):
        received = b""
        with trio.fail_after(60):
            while wanted not in received:
                received += await collector.recv(9999)

    with trio.socket.socket(socket.AF_UNIX) as listener:
        await listener.bind(str(folder / "tap"))
        listener.listen()
        async with writing(folder, 'socket = "tap"') as monitor:
            for name in b"\5first\0", b"\6second\0":
                monitor.observe([seen(name)])
                with (await listener.accept())[0] as collector:
                    await collector.send(ACCEPT)
                    await receive(collector, name)
                if is_noticed:
                    await until(lambda: monitor.dnstap_status().error)
            await until(lambda: monitor.dnstap_status().written == 2)
            assert monitor.dnstap_status().dropped == 0


def test_a_worker_counts_what_main_has_no_room_for():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    with ours, theirs, ExitStack() as stack:
        tap, received = Tap(theirs, counters := [0] * 40), []
        for _ in range(500):
            tap.note(bytes(4000), b"")
            tap.label("udp", b"\x7f\0\0\1", (("127.0.0.1", 7), []), ("127.0.0.2", 53))
        tap.flush()
        stack.enter_context(pytest.raises(BlockingIOError))
        while True:
            received += from_worker(ours.recv(1 << 18))
    assert 0 < sum(counters) == 500 - len(received)
    assert received[0][-4:] == (7, b"\x7f\0\0\2", 53, False)


def test_tails_are_bounded_and_switch_the_workers_on_and_off():
    monitor = monitor_with(switched := [])
    with ExitStack() as stack:
        tail, *_ = (stack.enter_context(monitor.tail(b"\1a\0")) for _ in range(MAX_TAILS))
        with pytest.raises(SecondarydError, match="running already"):
            stack.enter_context(monitor.tail(None))
        monitor.observe([seen(b"\1b\0"), seen(b"\1x\1A\0"), seen()._replace(query=b"")] * (MAX_WAITING + 5))
        taken = tail.take()
        assert (len(taken.queries), taken.skipped, taken.queries[0].name) == (MAX_WAITING, 5, b"\1x\1A\0")
    assert switched == [True] * (2 * MAX_TAILS - 1) + [False]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", 'give "socket" or "file"'),
        ('socket = "a"\nfile = "b"', "not both"),
        (f'socket = "{"a" * 120}"', "at most 107 bytes"),
        ('file = "a"\nqueries = false\nresponses = false', "nothing is written"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, error):
    with pytest.raises(ConfigError, match=error):
        load_text(f"[dnstap]\n{text}", tmp_path / "config.toml")
