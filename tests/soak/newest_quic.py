"""QUIC and TLS with Knot DNS 3.5 at the other end. `make soak ARGS=newest_peers` runs these."""

import dns.query
import dns.rcode
import dns.update
import pytest

from tests.daemon.conftest import ZONE
from tests.harness.client import KEY_NAME, KEY_SECRET, serial, transfer, values
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured, Knot, Zone
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority

KEY = f'[keys.{KEY_NAME}]\nsecret = "{KEY_SECRET}"\n'
BULK = "".join(f"h{number} TXT {'x' * 200}\n" for number in range(20_000))


class SecureKnot(Knot):
    """It reaches its remotes by `transport`, which is "quic" or "tls"."""

    transport = "quic"

    def write(self, name, text):
        return super().write(name, text.replace("  - id: peer0\n", f"  - id: peer0\n    {self.transport}: on\n"))


class Pair:
    """The ports and certificates of Knot DNS and of secondaryd."""

    def __init__(self, folder):
        self.folder = folder
        self.ca = Authority(folder)
        self.our_port = free_port()
        self.knot_port = free_port()

    def knot(self, zones, *, has_certificate=True):
        options = f"  listen-quic: {HOST}@{self.knot_port}\n"
        if has_certificate:
            options += '  cert-file: "{}"\n  key-file: "{}"\n'.format(*self.ca.issue("knot.test"))
        return SecureKnot(self.folder / "knot", zones, options=options)

    def ours(self, zones):
        cert, key = self.ca.issue("ours.test")
        port = free_port()
        text = f"""{KEY}
            [server]
            listen = "{HOST}:{port}"
            listen_tls = "{HOST}:{self.our_port}"
            listen_quic = "{HOST}:{self.our_port}"
            tls_cert = "{cert}"
            tls_key = "{key}"
            tls_client_ca = "{self.ca.path}"
            [remotes.knot]
            address = "{HOST}:{self.knot_port}"
            quic = true
            key = "{KEY_NAME}"
            tls_name = "knot.test"
            tls_ca = "{self.ca.path}"
            tls_cert = "{cert}"
            tls_key = "{key}"
            {zones}"""
        return Configured(self.folder / "ours", text, port)


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path)


def wait_for(server, wanted, zone=ZONE):
    server.until(lambda: serial(server.port, zone) == wanted, f"never served {zone} at {wanted}")


def test_we_follow_knot_and_forward_updates_to_it(tmp_path, pair):
    file = write_zone(tmp_path / "zone", apex(ZONE) + BULK)
    zones = [Zone(ZONE, file, notify=[pair.our_port], tsig=True, require_tsig=True)]
    settings = f'[zones."{ZONE}"]\nprimaries = "knot"\nallow_transfer = "any"\nforward_updates = "any"'
    with pair.knot(zones) as knot, pair.ours(settings) as ours:
        wait_for(ours, 1)
        assert len(transfer(ours.port, ZONE)) > 20_000
        update = dns.update.UpdateMessage(ZONE, keyring=dns.tsig.Key(KEY_NAME, KEY_SECRET))
        update.add("new", 60, "A", "192.0.2.9")
        assert dns.query.tcp(update, HOST, 30, ours.port).rcode() == dns.rcode.NOERROR
        wait_for(ours, 2)  # Only a NOTIFY brings it so soon.
        assert values(ours.port, f"new.{ZONE}", "A") == {"192.0.2.9"}
        ours.until(lambda: "kind=IXFR" in ours.log())
        knot.until(lambda: any("notify, outgoing" in line and "QUIC" in line for line in knot.log().splitlines()))


def test_many_zones_share_our_connections_to_knot(tmp_path, pair):
    names = [f"z{number}.test." for number in range(300)]
    zones = [Zone(name, write_zone(tmp_path / name, apex(name)), require_tsig=True) for name in names]
    with pair.knot(zones) as knot:
        knot.until(lambda: all(serial(knot.port, name) for name in names))
        with pair.ours("".join(f'[zones."{name}"]\nprimaries = "knot"\n' for name in names)) as ours:
            for name in names:
                wait_for(ours, 1, name)
            assert ours.cli("refresh", "--all").returncode == 0
            assert "primary failed" not in ours.log()


def test_knot_follows_us_by_its_certificate(tmp_path, pair):
    file = write_zone(tmp_path / "zone", apex(ZONE) + BULK)
    settings = f"""[zones."{ZONE}"]
        file = "{file}"
        notify = "knot"
        allow_transfer = "tls:knot.test"
        transfer_tls_only = true"""
    with pair.ours(settings) as ours:
        wait_for(ours, 1)
        with pair.knot([Zone(ZONE, primaries=[pair.our_port], tsig=True)]) as knot:
            wait_for(knot, 1)
            write_zone(file, apex(ZONE, 2) + BULK + "new A 192.0.2.9\n")
            assert ours.cli("reload").returncode == 0
            wait_for(knot, 2)
            assert values(knot.port, f"new.{ZONE}", "A") == {"192.0.2.9"}
            ours.until(lambda: "kind=IXFR client=127.0.0.1 serial=2 tls=true" in ours.log())
            assert ours.cli("notify", ZONE).returncode == 0


@pytest.mark.parametrize("transport", ["quic", "tls"])
def test_a_default_knot_follows_us_by_its_key(tmp_path, pair, transport):
    """It shows a certificate that it has made itself."""
    file = write_zone(tmp_path / "zone", apex(ZONE))
    knot = pair.knot([Zone(ZONE, primaries=[pair.our_port], tsig=True)], has_certificate=False)
    knot.transport = transport
    with pair.ours(f'[zones."{ZONE}"]\nfile = "{file}"\nallow_transfer = "key:{KEY_NAME}"') as ours:
        wait_for(ours, 1)
        with knot:
            wait_for(knot, 1)
            ours.until(lambda: "tls=true" in ours.log())
