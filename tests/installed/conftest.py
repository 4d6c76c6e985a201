import os
import secrets
import threading
from contextlib import contextmanager

import pytest

from secondaryd import __version__
from tests.harness.client import KEY_NAME, KEY_SECRET, ask, eventually, serial
from tests.harness.servers import Knot, Zone
from tests.installed.containers import GATEWAY, SUBNET, podman
from tests.installed.files import built, must

ZONE = "example.com."
KEY_FILE = f'key "{KEY_NAME}" {{ algorithm hmac-sha256; secret "{KEY_SECRET}"; }};\n'


class RealPrimary(Knot):
    """Knot DNS, which gives its zone only to those who have the key."""

    def __init__(self, folder, **options):
        super().__init__(folder, [Zone(ZONE, folder / "zone", require_tsig=True)], **options)
        self.serial = 0
        self._write_next()

    def write(self, name, text):
        return super().write(name, text.replace('"127.0.0.0/8"', f'"127.0.0.0/8", "{SUBNET}"'))

    def _write_next(self):
        self.serial += 1
        hosts = "".join(f"host{number} TXT {number * self.serial}\n" for number in range(3000))
        self.write("zone", f"$TTL 60\n@ SOA ns admin {self.serial} 2 2 86400 60\n@ NS ns.example.\n{hosts}")

    def is_followed_by(self, *addresses):
        """Each of them takes a change, and gives the new records."""
        self._write_next()
        self.stop()
        self.start().serving(ZONE, self.serial)
        return all(map(self._reaches, addresses))

    def _reaches(self, address):
        if not eventually(lambda: serial(address, ZONE, 2) == self.serial, 180):
            return False
        reply = ask(address, f"host2999.{ZONE}", "TXT", timeout=20)
        return str(reply.answer[0][0]) == f'"{2999 * self.serial}"'


@pytest.fixture(autouse=True)
def isolated():
    assert os.environ.get("SECONDARYD_TEST_NAMESPACE"), "run the trials as root, under tests/isolated"


@pytest.fixture(autouse=True, scope="session")
def within_our_limits(tmp_path_factory):
    """By default podman asks for higher limits than some machines grant."""
    config = tmp_path_factory.mktemp("podman") / "containers.conf"
    config.write_text('[containers]\ndefault_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]\n')
    os.environ["CONTAINERS_CONF"] = str(config)


@pytest.fixture
def primary(tmp_path):
    with RealPrimary(tmp_path / "primary") as server:
        yield server.serving()


@pytest.fixture
def bridge():
    """podman makes its bridge only for the first container, so the gateway's address is put on loopback too."""
    podman("network", "create", "--disable-dns", f"--subnet={SUBNET}", name := f"trial-{secrets.token_hex(4)}")
    must("ip", "address", "add", f"{GATEWAY}/32", "dev", "lo")
    yield name
    must("ip", "address", "delete", f"{GATEWAY}/32", "dev", "lo")
    podman("network", "rm", "--force", name)


@pytest.fixture
def bridged_primary(bridge, tmp_path):
    with RealPrimary(tmp_path / "primary", host=GATEWAY) as server:
        yield server.serving()


@pytest.fixture(scope="session")
def image():
    podman("load", "--input", built("secondaryd-{version}-image.tar"))
    return f"localhost/secondaryd:{__version__}"


@contextmanager
def losing_no_query(address):
    """Each query is sent once, and must be answered."""
    is_done = threading.Event()
    serials = []

    def query():
        while not is_done.wait(0.005):
            serials.append(serial(address, ZONE, 20))

    client = threading.Thread(target=query)
    client.start()
    try:
        yield
    finally:
        is_done.set()
        client.join()
    assert len(serials) > 20
    assert None not in serials
