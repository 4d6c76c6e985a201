"""Addresses that are not up yet, reloads that move the listeners, link-local addresses, and `server.source`."""

import socket
import threading
from contextlib import contextmanager

import dns.flags
import dns.message
import dns.opcode
import pytest

from tests.daemon.conftest import ZONE
from tests.harness.client import KEY_NAME, KEY_SECRET, ask, serial, transfer, values
from tests.harness.interfaces import interface_named, needs_namespace, on_loopback
from tests.harness.ports import HOST, free_port
from tests.harness.scripted import Primary, Script
from tests.harness.servers import Configured
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority
from tests.worker.test_connections import frame, read

KEY = f'[keys.{KEY_NAME}]\nsecret = "{KEY_SECRET}"\n'


def ready(server):
    server.until(lambda: "info ready" in server.log())
    return server


def reload(server, text):
    server.config.write_text(text)
    result = server.cli("reload")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("host", ["192.0.2.53", "2001:db8::53", "fe80::53%standby0"])
def test_every_kind_of_listener_serves_an_address_once_it_is_up(tmp_path, zone_file, host):
    needs_namespace()
    port, *others = (free_port() for _ in range(6))
    tls, http, resolver, resolver_tls, https = (f'"{host}@{one}"' for one in others)
    identity = 'tls_cert = "{}"\ntls_key = "{}"'.format(*Authority(tmp_path).issue("ns.test"))
    text = f"""
        zones."{ZONE}".file = "{zone_file}"
        http.listen = {http}
        [server]
        listen = ["{HOST}@{port}", "{host}@{port}"]
        listen_tls = {tls}
        {identity}
        [resolver]
        listen = {resolver}
        listen_tls = {resolver_tls}
        listen_https = {https}
        allow = "any"
        stub."{ZONE}" = "{HOST}@{port}"
        {identity}"""
    with Configured(tmp_path / "ours", text, port) as ours:
        ready(ours).until(lambda: serial(port, ZONE) and ours.log().count("warning address not up") == 6)
        shown = ours.cli("status")
        assert (shown.returncode, shown.stdout.count("is not up")) == (1, 6)
        address, _, interface = host.partition("%")
        with on_loopback(address), interface_named(interface or f"spare{port}"):
            ours.until(lambda: ours.log().count("info address up") == 6)
            reached = host.replace("standby0", "lo")
            assert serial((reached, port), ZONE, 20) == 1
            assert values((reached, others[2]), f"www.{ZONE}", "A", timeout=20) == {"192.0.2.1"}
            for one in port, *others:
                with socket.create_connection((reached, one), 20) as sock:
                    sock.shutdown(socket.SHUT_WR)
                    sock.recv(100)  # It returns only once the connection has been accepted.
            assert ours.status()["addresses_not_up"] == []
        assert "error" not in ours.log()


@contextmanager
def asking_all_the_time(*questions):
    """Fails if any question goes unanswered."""
    replies, done = [], threading.Event()

    def repeat(question):
        while not done.is_set():
            replies.append(question())

    threads = [threading.Thread(target=repeat, args=[question]) for question in questions]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert len(replies) > len(questions)
    assert all(reply and reply.answer for reply in replies)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_reload_moves_between_a_wildcard_and_single_addresses_and_loses_no_query(tmp_path, zone_file, workers):
    needs_namespace()
    port, resolver, http = free_port(), free_port(), free_port()

    def listening_on(host):
        return f"""
            server = {{ listen = "{host}:{port}", workers = {workers} }}
            http.listen = "{host}:{http}"
            resolver = {{ listen = "{host}:{resolver}", stub."{ZONE}" = "{HOST}:{port}" }}
            zones."{ZONE}".file = "{zone_file}"
            {KEY}"""

    with Configured(tmp_path / "ours", listening_on("0.0.0.0"), port) as ours:
        ready(ours).until(lambda: values(resolver, f"www.{ZONE}", "A"))
        with asking_all_the_time(
            lambda: ask(port, ZONE, "SOA", timeout=20),
            lambda: ask(port, ZONE, "SOA", timeout=20, tsig=True),
            lambda: ask(resolver, f"www.{ZONE}", "A", timeout=20, flags=dns.flags.RD),
        ):
            for host in HOST, "0.0.0.0", HOST:
                with (
                    socket.create_connection((HOST, port), 20) as one,
                    socket.create_connection((HOST, resolver), 20) as other,
                ):
                    reload(ours, listening_on(host))
                    for sock in one, other:
                        sock.sendall(frame())
                        assert read(sock).answer
                for one in port, resolver, http:
                    with socket.socket() as sock:
                        assert (sock.connect_ex(("127.0.0.77", one)) == 0) == (host != HOST)
        assert "error" not in ours.log()


def test_the_resolver_can_take_an_address_out_of_the_servers_wildcard(tmp_path, zone_file):
    needs_namespace()
    port, zone = free_port(), f'zones."{ZONE}".file = "{zone_file}"\n'
    with Configured(tmp_path / "ours", f'{zone}server.listen = "0.0.0.0:{port}"', port) as ours:
        resolver = f'resolver = {{ listen = "127.0.0.2:{port}", stub."{ZONE}" = "{HOST}:{port}" }}'
        reload(ready(ours), f'{zone}server.listen = "{HOST}:{port}"\n{resolver}')
        assert ask(("127.0.0.2", port), ZONE, "SOA", flags=dns.flags.RD, timeout=20).flags & dns.flags.RA


def test_another_servers_address_is_still_in_the_way_of_a_wildcard(daemon):
    needs_namespace()
    text = ready(daemon.start()).config.read_text()
    with socket.create_server(("127.0.0.2", daemon.port)):
        daemon.config.write_text(text.replace(f"{HOST}:{daemon.port}", f"0.0.0.0:{daemon.port}"))
        assert "already in use" in daemon.cli("reload").stderr
    assert serial(daemon.serving().port, ZONE, 20) == 1


def test_two_servers_and_a_resolver_talk_over_link_local_addresses(tmp_path, zone_file):
    one, two = "fe80::1%lo", "fe80::2%lo"
    port, other, resolver = free_port(), free_port(), free_port()
    elsewhere = write_zone(tmp_path / "other", apex("elsewhere.test."))
    primary = f"""
        server = {{ listen = "[{one}]:{port}", source = "{one}" }}
        caches.it.address = "[{two}]:{resolver}"
        zones."elsewhere.test" = {{ file = "{elsewhere}", allow_transfer = "fe80::%eth9/64" }}
        [zones."{ZONE}"]
        file = "{zone_file}"
        notify = "[{two}]:{other}"
        allow_transfer = "{two}"
        caches = "it\""""
    secondary = f"""
        server = {{ listen = "[{two}]:{other}", source = "{two}" }}
        zones."{ZONE}".primaries = "[{one}]:{port}"
        [resolver]
        listen = "[{two}]:{resolver}"
        allow = "fe80::%lo/64"
        stub."{ZONE}" = "[{one}]:{port}"
        expire_senders = [{{ zones = "{ZONE}", addresses = "{one}" }}]"""
    with on_loopback("fe80::1"), on_loopback("fe80::2"), Configured(tmp_path / "a", primary) as first:
        with ready(first) and Configured(tmp_path / "b", secondary) as second:
            second.until(lambda: serial((two, other), ZONE) == 1 and values((two, resolver), f"www.{ZONE}", "A"))
            write_zone(zone_file, apex(ZONE, 2) + "www A 192.0.2.2\n")
            first.reload()
            second.until(lambda: serial((two, other), ZONE) == 2)
            second.until(lambda: values((two, resolver), f"www.{ZONE}", "A") == {"192.0.2.2"})
            assert transfer((one, port), "elsewhere.test.") == []
            assert first.logs('client="fe80::1%lo"')


def test_everything_is_sent_from_the_servers_source_unless_a_remote_has_its_own(tmp_path):
    port, script, seen = free_port(), Script(ZONE), set()
    with (
        Primary([script]) as primary,
        socket.socket(type=socket.SOCK_DGRAM) as bare,
        socket.socket(type=socket.SOCK_DGRAM) as named,
        socket.socket(type=socket.SOCK_DGRAM) as cache,
    ):
        for server in primary.servers:
            server.verify_request = lambda _, client: seen.add(client[0]) or True
        for sock in bare, named, cache:
            sock.bind((HOST, 0))
            sock.settimeout(30)
        text = f"""
            server = {{ listen = "{HOST}:{port}", source = ["::1", "127.0.0.10"] }}
            remotes.own = {{ address = "{HOST}:{named.getsockname()[1]}", source = "127.0.0.11" }}
            caches.it.address = "{HOST}:{cache.getsockname()[1]}"
            [zones."{ZONE}"]
            primaries = "{HOST}:{primary.port}"
            notify = ["{HOST}:{bare.getsockname()[1]}", "own"]
            caches = "it\""""
        with Configured(tmp_path, text, port) as ours:
            packet, (source, _) = bare.recvfrom(512)
            assert (dns.message.from_wire(packet).opcode(), source) == (dns.opcode.NOTIFY, "127.0.0.10")
            script.serial = 2
            assert ours.cli("refresh", ZONE).returncode == 0
            assert [sock.recvfrom(512)[1][0] for sock in (named, cache)] == ["127.0.0.11", "127.0.0.10"]
    assert seen == {"127.0.0.10"}
