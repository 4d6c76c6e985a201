"""`allow_query`, `identity` and `version`, on every way in."""

import socket
import struct
import subprocess

import dns.message
import dns.query
import pytest

from secondaryd.net.proxy import SIGNATURE
from tests.daemon.conftest import ZONE
from tests.harness.client import KEY, KEY_NAME, eventually
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Zone
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority

INSIDER, PROXY = "127.0.0.2", "127.0.0.3"
NOERROR, REFUSED = 0, 5


def reply(port, name, rtype="A", *, source=HOST, send=dns.query.udp, signed=False, **how):
    message = dns.message.make_query(name, rtype, use_edns=0)
    if signed:
        message.use_tsig(KEY)
    return send(message, HOST, port=port, source=source, timeout=20, **how)


def rcode_by_proxy(port, name, client):
    header = SIGNATURE + struct.pack("!BBH4s8x", 0x21, 0x12, 12, socket.inet_aton(client))
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((PROXY, 0))
        sock.settimeout(20)
        sock.sendto(header + dns.message.make_query(name, "A").to_wire(), (HOST, port))
        return sock.recv(512)[3] & 15


def test_it_holds_on_every_way_in_and_from_the_first_query(daemon, tmp_path):
    inner, tls_port, name = f"in.{ZONE}", free_port(), f"www.in.{ZONE}"
    write_zone(daemon.zones[0].file, apex(ZONE) + f"alias CNAME {name}\nin NS ns.\nin DS 1 13 2 {'ab' * 32}\n")
    file = write_zone(tmp_path / "inner", apex(inner) + f"www A 192.0.2.9\nsub NS ns.\nsub DS 1 13 2 {'ab' * 32}\n")
    daemon.zones += [Zone(inner, file), Zone(f"sub.{inner}", write_zone(tmp_path / "sub", apex(f"sub.{inner}")))]
    authority = Authority(tmp_path)
    (cert, key), client = authority.issue("server"), authority.issue("friend.test")
    daemon.options = f'proxy_from = ["{PROXY}"]\nlisten_tls = ["{HOST}:{tls_port}"]\n'
    daemon.options += f'tls_cert = "{cert}"\ntls_key = "{key}"\ntls_client_ca = "{authority.path}"'
    port = daemon.start().serving().serving(inner).serving(f"sub.{inner}").port
    assert [reply(port, name).rcode() for _ in range(3)] == [NOERROR] * 3  # Now it is a remembered response.

    daemon.zones[1].extra = f'allow_query = ["{INSIDER}", "key:{KEY_NAME}", "tls:friend.test"]'
    daemon.configure()
    assert daemon.cli("reload").returncode == 0
    for send, at in (dns.query.udp, port), (dns.query.tcp, port), (dns.query.tls, tls_port):
        how = {"send": send} | ({"verify": False} if at == tls_port else {})
        assert reply(at, name, source=INSIDER, **how).answer
        assert reply(at, name, signed=True, **how).answer
        refusal = reply(at, name, **how)
        assert (refusal.rcode(), refusal.answer, refusal.options[0].code) == (REFUSED, [], 18)
    context = dns.query.make_ssl_context(False, False, ["dot"])
    context.load_cert_chain(*client)
    assert reply(tls_port, name, send=dns.query.tls, ssl_context=context).answer
    assert [rcode_by_proxy(port, name, client) for client in (INSIDER, "192.0.2.1")] == [NOERROR, REFUSED]
    assert "192.0.2.9" not in reply(port, f"alias.{ZONE}").to_text()
    assert reply(port, inner, "DS").answer
    assert reply(port, f"sub.{inner}", "DS").rcode() == REFUSED
    assert reply(port, f"sub.{inner}", "SOA").answer

    daemon.stop(kill=True)
    daemon.zones[1].extra, daemon.zones[0].extra = "", 'allow_query = ["any"]'
    daemon.options += "\nallow_query = []"
    daemon.start().listening()
    assert [reply(port, one, "SOA", source=INSIDER).rcode() for one in (inner, ZONE)] == [REFUSED, NOERROR]


@pytest.mark.parametrize("told", [True, False])
def test_dig_gets_the_identity_and_version_only_if_they_are_set(daemon, told):
    needs("dig")
    daemon.options = 'identity = "ns 1"\nversion = "none of yours"' * told
    daemon.start().serving()
    questions = [
        word for name in ("ID.server", "hostname.bind", "version.bind", "x.bind") for word in (name, "CH", "TXT")
    ]
    command = ["dig", f"@{HOST}", "-p", str(daemon.port), *questions]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.count("status: REFUSED") == (1 if told else 4)
    assert (printed.count('CH\tTXT\t"ns 1"'), printed.count('"none of yours"')) == ((2, 1) if told else (0, 0))
    assert eventually(lambda: "ready" in daemon.log())
