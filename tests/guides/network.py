"""The servers that the guides take as given. docs/README.md describes them to the reader."""

import re
import tempfile
from pathlib import Path

from tests.guides.machine import CONFIG, Machine
from tests.guides.page import DOCS, UNNAMED_HOST, actions
from tests.guides.reader import Reader
from tests.harness.client import KEY_SECRET, eventually, serial, values
from tests.harness.needs import needs

ADDRESSES = {
    "primary": "192.0.2.1",
    "ns1": "192.0.2.10",
    "ns2": "192.0.2.11",
    "resolver": "192.0.2.53",
    UNNAMED_HOST: "192.0.2.99",
}
CONFIGS = Path(__file__).with_name("configs")
PRODUCTION = "how-to/production.md"
GOOD = "198.51.100.80"


def zone_text(name, version, www):
    return (
        f"""$TTL 86400
@ SOA ns1.example.com. hostmaster.example.com. {version} 3600 600 604800 300
@ NS ns1.example.com.
@ NS ns2.example.com.
www A {www}
"""
        + "ns1 A 198.51.100.10\nns2 A 198.51.100.11\n" * (name == "example.com")
    )


class Network(dict):
    """The machines, by the name in their prompt."""

    def __init__(self):
        self._folder = tempfile.TemporaryDirectory(prefix="guide")  # A test's own path is too long for sockets.
        super().__init__({name: Machine(Path(self._folder.name, name), at) for name, at in ADDRESSES.items()})

    def close(self):
        for machine in self.values():
            machine.close()
        self._folder.cleanup()

    def configure(self, host, path, sample):
        self[host].write(path, (CONFIGS / sample).read_text().replace("SECRET", KEY_SECRET))

    def configure_bind(self, host, zones):
        needs("named", "rndc", "dig")
        machine = self[host]
        self.configure(host, "/etc/bind/named.conf", "named.conf")
        machine.write("/etc/bind/named.conf", machine.read("/etc/bind/named.conf").replace("HOST", ADDRESSES[host]))
        for path, name in ("/etc/bind/transfer.key", "transfer"), ("/etc/bind/rndc.key", "rndc-key"):
            machine.write(path, f'key "{name}" {{ algorithm hmac-sha256; secret "{KEY_SECRET}"; }};\n')
        machine.write("/etc/bind/named.conf.local", zones)
        machine.path("/var/lib/bind").mkdir(exist_ok=True)

    def start_primary(self, zones=None):
        """BIND, by default as the production guide leaves it."""
        self.configure_bind("primary", _production_file("primary") if zones is None else zones)
        for name in "example.com", "example.net", "example.org":
            self["primary"].write(f"/var/lib/bind/{name}.zone", zone_text(name, 2041, GOOD))
        self["primary"].start("named")

    def start_secondary(self, host="ns1", zone_settings=""):
        """secondaryd, as the production guide leaves it. Returns once it serves the zone."""
        self.install(host, _production_file("ns1").replace(ADDRESSES["ns1"], ADDRESSES[host]) + zone_settings)
        self[host].start("secondaryd")
        self.reaches(2041, host)

    def install(self, host, config=None):
        for action in Reader(PRODUCTION, self).take("Install"):
            if action.subject != "secondaryd --version":  # It changes nothing, and would be run for every test.
                self[host].do(action.subject)
        if config:
            self[host].write(CONFIG, config.replace("[http]\n", "[http]\n" + f'listen = ["{ADDRESSES[host]}"]\n'))
            self[host].write("/etc/secondaryd/transfer.key", KEY_SECRET)

    def start_with_cache(self):
        """Both secondaries, and a resolver with www.example.com in its cache, which ns1 flushes."""
        self.configure("resolver", "/etc/unbound/unbound.conf", "unbound.conf")
        self["resolver"].start("unbound")
        control = self["ns1"].path("/run/unbound.ctl")
        control.symlink_to(self["resolver"].path("/run/unbound.ctl"))
        self.start_secondary("ns2")
        self.start_secondary("ns1", (CONFIGS / "cache.toml").read_text())
        assert eventually(lambda: self.www("resolver") == {GOOD})

    def push(self, version, www=GOOD):
        self["primary"].write("/var/lib/bind/example.com.zone", zone_text("example.com", version, www))
        self["primary"].do("rndc reload example.com")
        assert eventually(lambda: self.www("primary") == {www})

    def reaches(self, version, *hosts):
        for host in hosts:
            assert eventually(lambda at=self[host].address: serial(at, "example.com") == version), host

    def www(self, host, zone="example.com"):
        return values(self[host].address, f"www.{zone}", "A", timeout=0.2)

    def complaints(self, host):
        return re.findall(r"(?m)^\S+ (?:warning|error) (?!.*compiled).*", self[host].log())


def _production_file(host):
    (action,) = (action for action in actions(DOCS / PRODUCTION) if action.host == host and action.verb != "run")
    return "".join(f"{line}\n" for line in action.lines)
