"""Signed queries and TLS in the workers, and the relay through which main serves transfers over TLS."""

import os
import signal
import socket
import ssl
from pathlib import Path

import dns.message
import pytest

from tests.daemon.conftest import ZONE
from tests.daemon.test_addresses import KEY, ready, reload
from tests.harness import client
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority
from tests.worker.test_connections import frame

RECORDS = 3000


@pytest.fixture
def ours(tmp_path):
    ca, port, tls_port = Authority(tmp_path), free_port(), free_port()
    cert, key = ca.issue("ns.test")
    bulk = "".join(f"h{number} TXT {' '.join(['x' * 250] * 12)}\n" for number in range(RECORDS))
    text = f"""
        zones."{ZONE}" = {{ file = "{write_zone(tmp_path / "zone", apex(ZONE) + bulk)}", allow_transfer = "any" }}
        {KEY}
        [server]
        listen = "{HOST}:{port}"
        listen_tls = "{HOST}:{tls_port}"
        tls_cert = "{cert}"
        tls_key = "{key}\""""
    context = ssl.create_default_context(cafile=ca.path)
    context.set_alpn_protocols(["dot"])
    with Configured(tmp_path / "ours", text, port) as server:
        server.secured = lambda: context.wrap_socket(
            socket.create_connection((HOST, tls_port), 30), server_hostname="ns.test"
        )
        ready(server).until(lambda: client.serial(port, ZONE))
        yield server
        assert "error" not in server.log()


def message_in(stream):
    return stream.read(int.from_bytes(stream.read(2)))


def records_after(first, stream):
    count = int.from_bytes(first[6:8])
    while count < RECORDS + 4:
        count += int.from_bytes(message_in(stream)[6:8]) or pytest.fail("the transfer was cut off")
    return count


def test_they_are_answered_while_main_is_stalled(ours):
    ours.process.send_signal(signal.SIGSTOP)
    for tcp in False, True:
        reply = client.ask(ours.port, ZONE, "SOA", tsig=True, tcp=tcp, timeout=20)
        assert (reply.had_tsig, len(reply.answer)) == (True, 1)
    padded = dns.message.make_query(ZONE, "SOA", use_edns=0, pad=128).to_wire(prepend_length=True)
    with ours.secured() as sock, sock.makefile("rb") as stream:
        sock.sendall(b"".join(frame("TXT", number, f"h{number}.{ZONE}") for number in range(200)) + padded)
        assert [dns.message.from_wire(message_in(stream)).id for _ in range(200)] == list(range(200))
        assert len(message_in(stream)) == 468


def test_a_relayed_transfer_outlasts_its_workers_retirement(ours):
    first_workers = set(ours.pids())
    with ours.secured() as sock, sock.makefile("rb") as stream:
        sock.sendall(frame("SOA", 1) + frame("AXFR", 2) + frame("SOA", 3))
        assert dns.message.from_wire(message_in(stream)).id == 1
        first = message_in(stream)
        reload(ours, ours.text + '\nnsid = "new"')
        assert records_after(first, stream) == RECORDS + 4
        sock.sendall(frame("SOA", 4))
        assert [dns.message.from_wire(message_in(stream)).id for _ in range(2)] == [3, 4]
    ours.until(lambda: first_workers & set(ours.pids()) == {ours.process.pid})


def test_no_descriptor_is_left_by_clients_that_leave_stall_or_talk_nonsense(ours):
    reload(ours, f'limits = {{ tcp_idle = "1s", transfer_idle = "1s" }}\n{ours.text}')
    ours.until(lambda: len(ours.pids()) == 2)
    descriptors = Path(f"/proc/{max(set(ours.pids()) - {ours.process.pid})}/fd")
    before = len(os.listdir(descriptors))
    with ours.secured() as leaving, ours.secured() as stalling, ours.secured() as polite:
        for sock in leaving, stalling:
            sock.sendall(frame("AXFR"))
            assert sock.recv(100)
        with socket.create_connection(leaving.getpeername()) as plain, socket.create_connection(leaving.getpeername()):
            plain.sendall(frame())
            leaving.close()
            ours.until(lambda: len(os.listdir(descriptors)) == before)
        assert polite.recv(1) == b""
