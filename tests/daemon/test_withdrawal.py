"""A key, a client authority or a proxy that a reload takes away stops counting on open connections too."""

import socket
import ssl
from contextlib import suppress

import dns.message
import pytest

from tests.daemon.conftest import ZONE
from tests.daemon.test_addresses import KEY, ready, reload
from tests.harness import client
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.net.certificates import Authority
from tests.worker.test_connections import connect, frame, header


def exchange(sock, request):
    """The RCODE of the reply, or None if the connection has been closed."""
    with suppress(OSError), sock.makefile("rb", buffering=0) as stream:
        sock.sendall(request)
        if reply := stream.read(1 << 16):
            return reply[5] & 15
    return None


@pytest.mark.parametrize("table", ["server", "resolver"])
def test_a_client_authority(tmp_path, zone_file, table):
    old, new, port, tls_port = Authority(tmp_path, "old"), Authority(tmp_path, "new"), free_port(), free_port()
    (cert, key), trusted = new.issue("ns.test"), tmp_path / "trusted.pem"
    trusted.write_text(old.path.read_text())
    text = f"""
        zones."{ZONE}" = {{ file = "{zone_file}", allow_transfer = "tls:client.test" }}
        server.listen = "{HOST}:{port}"
        resolver.listen = "{HOST}:{free_port()}"
        resolver.allow = "tls:client.test"
        resolver.stub."{ZONE}" = "{HOST}:{port}"
        {table}.listen_tls = "{HOST}:{tls_port}"
        {table}.tls_cert = "{cert}"
        {table}.tls_key = "{key}"
        {table}.tls_client_ca = "{trusted}\""""
    request = frame("AXFR" if table == "server" else "SOA")

    def secured(authority=None):
        context = ssl.create_default_context(cafile=new.path)
        context.set_alpn_protocols(["dot"])
        if authority:
            context.load_cert_chain(*authority.issue("client.test"))
        return context.wrap_socket(socket.create_connection((HOST, tls_port), 20), server_hostname="ns.test")

    with Configured(tmp_path / "ours", text, port) as ours:
        ready(ours).until(lambda: client.serial(port, ZONE))
        with secured(old) as certified, secured() as anonymous:
            assert [exchange(certified, request), exchange(anonymous, request)] == [0, 5]
            trusted.write_text(old.path.read_text() + new.path.read_text())
            reload(ours, text)
            assert exchange(certified, request) == 0
            trusted.write_text(new.path.read_text())
            reload(ours, text)
            assert [exchange(certified, request), exchange(anonymous, request)] == [None, 5]
        with secured(old) as withdrawn, secured(new) as current:
            assert [exchange(withdrawn, request), exchange(current, request)] == [5, 0]


@pytest.mark.parametrize("rtype", ["SOA", "AXFR"], ids=["in a worker", "in the main process"])
def test_a_proxy_even_after_an_earlier_reload(tmp_path, zone_file, rtype):
    port = free_port()

    def trusting(*proxies):
        zone = f'zones."{ZONE}" = {{ file = "{zone_file}", allow_transfer = "192.0.2.5" }}'
        return f'{zone}\nserver = {{ listen = "{HOST}:{port}", proxy_from = {list(proxies)} }}'

    with Configured(tmp_path / "ours", trusting("127.0.0.2", "127.0.0.3"), port) as ours:
        ready(ours).until(lambda: client.serial(port, ZONE))
        with connect(ours, "127.0.0.2") as dropped, connect(ours, "127.0.0.3") as kept:
            assert [exchange(sock, header("192.0.2.5") + frame(rtype)) for sock in (dropped, kept)] == [0, 0]
            reload(ours, trusting("127.0.0.2", "127.0.0.3", "127.0.0.4"))
            assert [exchange(sock, frame(rtype)) for sock in (dropped, kept)] == [0, 0]
            reload(ours, trusting("127.0.0.3"))
            assert [exchange(sock, frame(rtype)) for sock in (dropped, kept)] == [None, 0]


@pytest.mark.parametrize("rtype", ["SOA", "AXFR"])
def test_a_key(tmp_path, zone_file, rtype):
    port, query = free_port(), dns.message.make_query(ZONE, rtype)
    query.use_tsig(client.KEY)
    text = f'server.listen = "{HOST}:{port}"\nzones."{ZONE}" = {{ file = "{zone_file}", allow_transfer = "any" }}\n'
    with Configured(tmp_path / "ours", text + KEY, port) as ours:
        ready(ours).until(lambda: client.serial(port, ZONE))
        with connect(ours) as sock:
            assert exchange(sock, query.to_wire(prepend_length=True)) == 0
            reload(ours, text)
            assert exchange(sock, query.to_wire(prepend_length=True)) == 9
