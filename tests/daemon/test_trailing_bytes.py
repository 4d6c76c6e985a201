"""Bytes after a message's last record are ignored."""

import socket

import dns.message
import dns.opcode
import pytest

from tests.daemon.conftest import ZONE
from tests.harness import scripted
from tests.harness.client import KEY, serial
from tests.harness.scripted import Primary, Script
from tests.harness.servers import KINDS, Zone


def rcode_and_answer(server, message, *, signed):
    if signed:
        message.use_tsig(KEY)
    request = message.to_wire() + b"MS"
    with socket.create_connection(server.address, 20) as sock, sock.makefile("rb") as stream:
        sock.sendall(len(request).to_bytes(2) + request)
        wire = stream.read(int.from_bytes(stream.read(2)))
    reply = dns.message.from_wire(wire, keyring=KEY, request_mac=message.mac)
    assert reply.had_tsig == signed
    return reply.rcode(), bool(reply.answer)


@pytest.mark.parametrize(("kind", "signed"), [("secondaryd", False), ("secondaryd", True), ("bind", True)])
def test_in_requests_and_in_a_primarys_replies(tmp_path, monkeypatch, kind, signed):
    render, script = scripted.render, Script(ZONE)
    monkeypatch.setattr(scripted, "render", lambda *arguments: (wire + b"MS" for wire in render(*arguments)))
    with Primary([script]) as primary:
        with KINDS[kind](tmp_path, [Zone(ZONE, primaries=[primary.port], tsig=signed)]) as server:
            server.serving(ZONE)
            for rtype in "SOA", "AXFR":
                assert rcode_and_answer(server, dns.message.make_query(ZONE, rtype), signed=signed) == (0, True)
            script.serial, notify = 2, dns.message.make_query(ZONE, "SOA", flags=0)
            notify.set_opcode(dns.opcode.NOTIFY)
            assert rcode_and_answer(server, notify, signed=signed) == (0, False)
            server.until(lambda: serial(server.port, ZONE) == 2)
