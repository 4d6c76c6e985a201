"""Random access lists and listening addresses: who gets what from the real server, and from ours after `import`."""

import os
import random
import re
import socket
import ssl
import subprocess
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path

import dns.flags
import dns.message
import dns.opcode
import dns.query
import dns.tsig
import pytest

from secondaryd.control.client import ControlClient
from secondaryd.migrate.convert import convert
from tests.harness.interfaces import on_loopback
from tests.harness.needs import find, needs
from tests.harness.ports import free_port
from tests.harness.process import Process
from tests.harness.servers import Configured
from tests.migrate import generated
from tests.migrate.generated import CERTIFICATES, KEYS, SOURCES
from tests.net.certificates import Authority

ZONES = 12
SEEDS = range(int(os.environ.get("SECONDARYD_SEEDS", 1)))
# The first version that has what a generator writes
NEEDED = {
    generated.bind_with_templates: ("named", "-v", (9, 21)),
    generated.nsd_with_tls: ("nsd", "-v", (4, 15)),
    generated.knot_with_tls: ("knotd", "-V", (3, 5)),
}


def needs_version_for(make):
    if make in NEEDED:
        program, flag, least = NEEDED[make]
        needs(program)
        printed = subprocess.run([find(program), flag], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if tuple(map(int, re.search(r"(\d+)\.(\d+)", printed.stdout).groups())) < least:
            pytest.skip(f"needs {program} {least[0]}.{least[1]}")


class Peer(Process):
    def __init__(self, folder, port, made):
        self.programs, self.made = (made.command[0],), made
        super().__init__(folder, port)
        self.path = Path(self.write(made.name, made.text))
        self.write("zone", "$TTL 1h\n@ SOA ns.test. h.test. 1 1h 10m 2w 5m\n@ NS ns.test.\n")

    def configure(self):
        return [*self.made.command, str(self.path)]

    def ready(self):
        words, count = self.made.ready
        self.until(lambda: self.log().count(words) >= count)
        return self


def gets(server, zone, rtype, source, key, tls=None):
    """Whether the reply has the zone's SOA."""
    query = dns.message.make_query(zone, rtype, flags=0)
    if key:
        query.use_tsig(dns.tsig.Key(key, KEYS[key]))
    try:
        sock = socket.create_connection(server, 10, (source, 0))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with tls.wrap_socket(sock) if tls else sock as sock, sock.makefile("rb") as stream:
            sock.sendall(query.to_wire(prepend_length=True))
            reply = stream.read(int.from_bytes(stream.read(2)))
    except (ConnectionError, ssl.SSLError):
        return False
    return len(reply) > 12 and reply[3] & 15 == 0 and reply[6:8] != b"\0\0"


def has_loaded(daemon):
    if "ready" not in daemon.log():
        return False
    return all(zone.state == "current" for zone in ControlClient(daemon.folder / "state").status().zones)


def granted(server, zones):
    everything = product(zones, ("SOA", "AXFR"), SOURCES, (None, *KEYS))
    return {request for request in everything if gets(server.address, *request)}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "make", [generated.bind, generated.bind_with_views, generated.bind_with_templates, generated.nsd, generated.knot]
)
def test_the_same_clients_get_answers_and_transfers(tmp_path, make, seed):
    needs_version_for(make)
    folder, port, zones = tmp_path / "peer", free_port(), [f"z{number}.test" for number in range(ZONES)]
    made = make(random.Random(seed), folder, port, zones)
    with Peer(folder, port, made) as peer:
        theirs = granted(peer.ready(), zones)
    plan = convert(peer.path, views=made.views)
    with Configured(tmp_path / "ours", plan.to_toml(), port) as daemon:
        daemon.until(lambda: has_loaded(daemon))
        ours = granted(daemon, zones)

    # Those who may ask unsigned gain nothing by being answered when they sign.
    assert {one for one in ours - theirs if (*one[:3], None) not in theirs} == set()
    noted = {zone for zone in zones if is_noted(made, zone, tmp_path)}
    assert {one for one in theirs - ours if one[0] not in noted} == set()
    assert 0 < len(ours) < len(zones) * 2 * len(SOURCES) * 3 and len(noted) < len(zones)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [generated.nsd_with_tls, generated.knot_with_tls])
def test_the_same_clients_get_transfers_with_and_without_tls(tmp_path, make, seed):
    needs_version_for(make)
    folder, port, zones = tmp_path / "peer", free_port(), [f"z{number}.test" for number in range(ZONES)]
    authority = Authority(tmp_path)
    tls = generated.Tls(free_port(), authority.path, *authority.issue("ns.example"))
    ways = {"tcp": None}
    for way in "tls", *CERTIFICATES:
        context = ways[way] = ssl.create_default_context(cafile=authority.path)
        context.check_hostname = False
        context.set_alpn_protocols(["dot"])
        if way != "tls":
            context.load_cert_chain(*authority.issue(way))

    def transfers():
        everything = product(zones, SOURCES, (None, *KEYS), ways)
        return {
            (zone, source, key, way)
            for zone, source, key, way in everything
            if gets(("127.0.0.1", tls.port if ways[way] else port), zone, "AXFR", source, key, ways[way])
        }

    made = make(random.Random(seed), folder, port, zones, tls)
    with Peer(folder, port, made) as peer:
        theirs = peer.ready() and transfers()
    with Configured(tmp_path / "ours", convert(peer.path).to_toml(), port) as daemon:
        daemon.until(lambda: has_loaded(daemon))
        ours = transfers()

    # Nobody gains by signing, by encrypting or by showing a certificate, if less would have done.
    for zone, source, key, way in ours - theirs:
        lesser = product((key, None), ("tcp",) if way == "tcp" else ("tcp", "tls", way))
        assert any((zone, source, *less) in theirs for less in lesser), (zone, source, key, way)
    noted = {zone for zone in zones if is_noted(made, zone, tmp_path)}
    assert {one for one in theirs - ours if one[0] not in noted} == set()
    assert ours and len(noted) < len(zones)


def is_noted(made, zone, folder):
    """Whether importing that zone alone says that some clients lose access."""
    path = folder / made.name
    path.write_text("".join(line for line in made.text.splitlines(True) if ".test" not in line or zone in line))
    notes = convert(path, views=made.views).notes()
    return any(re.search("narrower|left out: (zone|transfers)", note.text) for note in notes)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_same_addresses_are_listened_on_as_by_bind(tmp_path, seed):
    ports, hosts = [free_port() for _ in range(12)], [f"127.0.77.{last}" for last in range(2, 6)]
    made = generated.bind_listening(random.Random(seed), tmp_path / "peer", ports, hosts)

    def accepting():
        found = set()
        for address in product(["127.0.0.1", *hosts], ports):
            with suppress(ConnectionRefusedError), socket.create_connection(address, 10):
                found.add(address)
        return found

    with ExitStack() as stack:
        for host in hosts:
            stack.enter_context(on_loopback(host))
        with Peer(tmp_path / "peer", ports[0], made) as peer:
            theirs = peer.ready() and accepting()
        plan = convert(peer.path)
        with Configured(tmp_path / "ours", plan.to_toml(), ports[0]) as daemon:
            daemon.until(lambda: has_loaded(daemon))
            ours = accepting()
    assert ours and ours <= theirs
    for port in {port for _, port in theirs - ours}:
        line = next(line for line in made.text.splitlines() if f"port {port} " in line)
        (tmp_path / "one.conf").write_text(f"options {{ {line} }};")
        notes = str(convert(tmp_path / "one.conf").notes())
        assert "left out: the prefixes here" in notes or "versions of BIND differ" in notes, line
