"""How TLS sessions are resumed and ended, by the authoritative server and by the resolver."""

import socket
import ssl
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.daemon.conftest import ZONE
from tests.daemon.test_addresses import ready, reload
from tests.daemon.test_withdrawal import exchange
from tests.harness import client
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority
from tests.worker.test_connections import frame

NOERROR, REFUSED = 0, 5


class Rig:
    """A daemon with two workers. Only "client.test" may transfer from its server, or ask its resolver."""

    def __init__(self, folder):
        self.ca = Authority(folder)
        self.ports = {"server": free_port(), "resolver": free_port()}
        cert, key = self.ca.issue("ns.test")
        port = free_port()
        self.text = f"""
            zones."{ZONE}".file = "{write_zone(folder / "zone", apex(ZONE))}"
            zones."{ZONE}".allow_transfer = "tls:client.test"
            server.listen = "{HOST}:{port}"
            server.workers = 2
            resolver.listen = "{HOST}:{free_port()}"
            resolver.allow = "tls:client.test"
            resolver.stub."{ZONE}" = "{HOST}:{port}"
        """
        for table, secured in self.ports.items():
            self.text += f"""
                {table}.listen_tls = "{HOST}:{secured}"
                {table}.tls_cert = "{cert}"
                {table}.tls_key = "{key}"
                {table}.tls_client_ca = "{self.ca.path}"
            """
        self.ours = Configured(folder / "ours", self.text + 'limits.tcp_idle = "1h"', port)

    def context(self, identity=(), version=ssl.TLSVersion.TLSv1_3):
        """A client that takes a bare end of the connection for an error."""
        context = ssl.create_default_context(cafile=self.ca.path)
        context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        context.maximum_version = version
        context.set_alpn_protocols(["dot"])
        if identity:
            context.load_cert_chain(*identity)
        return context

    @contextmanager
    def connect(self, table, context, session=None):
        plain = socket.create_connection((HOST, self.ports[table]), 30)
        with context.wrap_socket(plain, server_hostname="ns.test", session=session, suppress_ragged_eofs=False) as sock:
            yield sock

    def visit(self, table, context, session=None):
        """The RCODE for what only "client.test" may ask, whether the session was resumed, and the next session."""
        with self.connect(table, context, session) as sock:
            return exchange(sock, frame("AXFR" if table == "server" else "SOA")), sock.session_reused, sock.session


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("sessions"))
    with rig.ours as ours:
        ready(ours).until(lambda: client.serial(ours.port, ZONE))
        yield rig
        assert "Traceback" not in ours.log()


@pytest.mark.parametrize("table", ["server", "resolver"])
def test_every_worker_resumes_a_session_with_its_rights(rig, table):
    for identity, rcode in ((), REFUSED), (rig.ca.issue("client.test"), NOERROR):
        context = rig.context(identity)
        *first, session = rig.visit(table, context)
        assert first == [rcode, False]
        for _ in range(12):
            *later, session = rig.visit(table, context, session)
            assert later == [rcode, True]


def test_a_client_behind_an_intermediate_authority_keeps_its_rights(rig, tmp_path):
    context = rig.context(Authority(tmp_path, "middle", rig.ca).issue("client.test"))
    session = rig.visit("server", context)[2]
    assert rig.visit("server", context, session)[:2] == (NOERROR, False)


def test_neither_a_ticket_nor_a_connection_outlasts_the_certificate(rig):
    new, old = ssl.TLSVersion.TLSv1_3, ssl.TLSVersion.TLSv1_2
    for seconds in 2, 8, 32:  # A busy machine may need the longer ones, to get in before the end.
        earliest_end = time.time() + seconds - 1
        identity = rig.ca.issue("client.test", seconds=seconds)
        end = time.time() + seconds
        clients = [
            (table, rig.context(identity, version))
            for table, version in (("server", new), ("resolver", new), ("resolver", old))
        ]
        with ExitStack() as stack:
            visits = [rig.visit(*one) for one in clients]
            kept = [("server", "SOA"), ("server", "AXFR"), ("resolver", "SOA")]
            socks = [stack.enter_context(rig.connect(table, rig.context(identity))) for table, _ in kept]
            rcodes = [exchange(sock, frame(rtype)) for sock, (_, rtype) in zip(socks, kept, strict=True)]
            if time.time() > earliest_end:
                continue
            assert rcodes == [visit[0] for visit in visits] == [NOERROR] * 3
            for sock in socks:
                sock.settimeout(60)
                while sock.recv(1 << 16):
                    pass
        assert client.eventually(lambda end=end: time.time() > end + 1)
        for one, (_, _, session) in zip(clients, visits, strict=True):
            assert rig.visit(*one, session)[:2] == (REFUSED, False)
        return
    pytest.fail("no certificate lasted long enough")


def test_tickets_outlast_the_workers_and_idle_connections_end_with_close_notify(rig):
    context = rig.context(rig.ca.issue("client.test"))
    sessions = {table: rig.visit(table, context)[2] for table in rig.ports}
    reload(rig.ours, rig.text + 'limits.tcp_idle = "1s"')
    with ExitStack() as stack:
        socks = []
        for table, rtype in ("server", "SOA"), ("server", "AXFR"), ("resolver", "SOA"):
            socks.append(sock := stack.enter_context(rig.connect(table, context, sessions[table])))
            sock.sendall(frame(rtype))
            assert sock.session_reused
        for sock in socks:
            while sock.recv(1 << 16):
                pass
    reload(rig.ours, rig.ours.text.replace('"1s"', '"1h"'))
