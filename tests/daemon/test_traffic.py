"""dnstap as BIND's and fstrm's tools read it, `tail`, and the counts of each zone."""

import re
import socket
import subprocess
from itertools import product
from urllib.request import urlopen

import dns.edns
import dns.message
import dns.opcode
import dns.query
import pytest

from secondaryd.control.client import Refused
from secondaryd.control.commands import Restart
from secondaryd.net.proxy import SIGNATURE
from tests.daemon.conftest import ZONE
from tests.daemon.test_restart import connected, started
from tests.harness.client import ask, eventually, transfer
from tests.harness.install import Install
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.servers import SECONDARYD

FAILS_LATE = "async def relieve(*_):\n    raise SecondarydError('too late')\n"


def read(path):
    needs("dnstap-read")
    return subprocess.run(["dnstap-read", path], capture_output=True, text=True, check=True).stdout


def start(daemon, extra):
    daemon.extra = extra
    daemon.start().until(lambda: "ready" in daemon.log() and daemon.status()["zones"][0]["serial"])


def test_a_file_has_every_kind_of_query_and_each_is_counted(daemon):
    http, daemon.options = free_port(), "workers = 2"
    start(daemon, f'[dnstap]\nfile = "tap"\n[http]\nlisten = ["{HOST}:{http}"]\nzone_query_metrics = true')
    for label, how in ("udp", {}), ("tcp", {"tcp": True}), ("signed", {"tsig": True}):
        assert ask(daemon.port, f"{label}.{ZONE}", "A", timeout=20, **how)
    assert ask(daemon.port, "elsewhere.", "A", timeout=20) and transfer(daemon.port, ZONE)
    assert eventually(lambda: daemon.status()["dnstap"]["written"] == 5)
    with urlopen(f"http://{HOST}:{http}/metrics") as page:
        metrics = page.read().decode()
    assert f'secondaryd_zone_queries_total{{zone="{ZONE}"}} 3.0' in metrics and "dnstap_dropped_total 0.0" in metrics
    daemon.options = "workers = 1"
    daemon.configure()
    daemon.cli("reload")
    assert re.search(r"queries +3\n", daemon.cli("status", ZONE).stdout)
    daemon.stop()
    printed = read(daemon.folder / "tap")
    for label, transport in ("udp", "UDP"), ("tcp", "TCP"), ("signed", "UDP"):
        for kind, arrow in ("AQ", "->"), ("AR", "<-"):
            assert re.search(
                rf"{kind} {HOST}:[1-9]\d+ {arrow} {HOST}:{daemon.port} {transport} \d+b {label}\.", printed
            )
    assert (printed.count("\n"), printed.count("/IN/AXFR")) == (10, 2)


def test_both_ends_are_given_whoever_answers_and_behind_a_proxy(daemon):
    daemon.options = f'proxy_from = ["{HOST}"]'
    start(daemon, '[dnstap]\nfile = "tap"\nresponses = false')
    ports = (4321).to_bytes(2) + (53).to_bytes(2)
    ipv4 = b"\x21\x11\0\x0c" + socket.inet_aton("192.0.2.7") + socket.inet_aton("192.0.2.53") + ports
    ipv6 = b"\x21\x21\0\x24" + b"".join(socket.inet_pton(socket.AF_INET6, f"2001:db8::{n}") for n in (7, 53)) + ports
    expected = []
    for kind, opcode, header in product(
        (socket.SOCK_DGRAM, socket.SOCK_STREAM), ("QUERY", "NOTIFY"), (b"", ipv4, ipv6)
    ):
        query = dns.message.make_query(ZONE, "SOA")
        query.set_opcode(dns.opcode.from_text(opcode))
        with socket.socket(type=kind) as client:
            client.settimeout(20)
            client.bind((HOST, 0))
            client.connect((HOST, daemon.port))
            client.send((header and SIGNATURE + header) + query.to_wire(prepend_length=kind == socket.SOCK_STREAM))
            assert client.recv(999)
            ends = {
                b"": f"{HOST}:{client.getsockname()[1]} -> {HOST}:{daemon.port}",
                ipv4: f"192.0.2.7:4321 -> {HOST}:{daemon.port}",
                ipv6: "2001:db8::7:4321 -> 2001:db8::53:53",
            }
            expected.append(ends[header])
    assert eventually(lambda: daemon.status()["dnstap"]["written"] == len(expected))
    daemon.stop()
    printed = read(daemon.folder / "tap").replace("[", "").replace("]", "")
    assert sorted(re.findall(r"\S+ -> \S+", printed)) == sorted(expected)


def test_only_a_restart_that_succeeds_begins_a_new_file(daemon, tmp_path):
    install, tap = Install(tmp_path / "install"), daemon.folder / "tap"
    daemon.extra = '[dnstap]\nfile = "tap"'
    client = started(daemon, *install.wrapper)

    def record(label):
        written = client.status().dnstap.written
        assert ask(daemon.port, f"{label}.{ZONE}", "A", timeout=20)
        assert eventually(lambda: client.status().dnstap.written > written)

    record("first")
    install.edit("daemon/restart/takeover.py", new=FAILS_LATE)
    with pytest.raises(Refused, match="too late"):
        client.call(Restart())
    record("second")
    assert not tap.with_name("tap.1").exists()
    install.revert()
    client.call(Restart())
    record("third")
    daemon.stop()
    labels = [re.findall(r"AQ .* (\w+)\.example", read(path)) for path in (tap.with_name("tap.1"), tap)]
    assert labels == [["first", "second"], ["third"]]


def test_old_connections_that_fill_the_old_file_leave_the_new_one_alone(daemon):
    daemon.extra, tap = '[dnstap]\nfile = "tap"\nmax_file_size = "1M"', daemon.folder / "tap"
    client = started(daemon)
    padded = dns.message.make_query(
        f"old.{ZONE}", "A", payload=9000, options=[dns.edns.GenericOption(65001, bytes(8000))]
    )
    with connected(daemon) as connection:
        assert eventually(lambda: client.status().dnstap.written)
        client.call(Restart())
        assert ask(daemon.port, f"first.{ZONE}", "A", timeout=20)
        daemon.until(
            lambda: dns.query.tcp(padded, HOST, 20, sock=connection) and "the new version writes it" in daemon.log()
        )
    assert ask(daemon.port, f"second.{ZONE}", "A", timeout=20)
    assert eventually(lambda: client.status().dnstap.written == 2)
    daemon.stop()
    assert re.findall(r"AQ .* (\w+)\.example", read(tap)) == ["first", "second"]
    assert read(tap.with_name("tap.1")).count(" old.") > 100


def test_a_collector_may_come_late(daemon, tmp_path_factory):
    needs("fstrm_capture")
    folder = tmp_path_factory.mktemp("s")
    start(daemon, f'[dnstap]\nsocket = "{folder}/tap"')
    assert ask(daemon.port, f"early.{ZONE}", "A", timeout=20)
    assert eventually(lambda: "1 dropped" in daemon.cli("status").stdout)
    command = ["fstrm_capture", "-t", "protobuf:dnstap.Dnstap", "-u", folder / "tap", "-w", folder / "out"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as collector:
        try:
            daemon.until(lambda: "dnstap started" in daemon.log())
            assert ask(daemon.port, f"late.{ZONE}", "A", timeout=20)
            assert eventually(lambda: daemon.status()["dnstap"]["written"] == 1)
            daemon.stop()
        finally:
            collector.terminate()
    assert re.findall(r"(A[QR]) .* (\w+)\.example", read(folder / "out")) == [("AQ", "late"), ("AR", "late")]


def test_tail_needs_no_set_up(daemon):
    start(daemon, "")
    assert "there is no zone" in daemon.cli("tail", "other.").stderr
    command = [*SECONDARYD, "tail", ZONE, "-n", "2", "--config", daemon.config]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as tail:
        try:
            assert "waiting" in tail.stderr.readline()
            for name, tcp in ("elsewhere.", False), (f"www.{ZONE}", False), (f"\\027[2J.{ZONE}", True):
                assert ask(daemon.port, name, "A", tcp=tcp, timeout=20)
            printed = tail.communicate(timeout=60)[0]
        finally:
            tail.kill()
    assert [line.split()[1:6] for line in printed.splitlines()] == [
        [HOST, "udp", "www.example.test", "A", "NOERROR"],
        [HOST, "tcp", "\\027[2J.example.test", "A", "NXDOMAIN"],
    ]
