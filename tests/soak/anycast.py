"""A fleet behind one anycast address, which real BIRD announces as docs/how-to/fleet.md says.

Each server has a network namespace of its own, on a bridge in the router's. None has a route out. The router's also
holds the customers' primary and the clients.
"""

import os
import re
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dns.edns
import pytest

from tests.harness.client import KEY_NAME, KEY_SECRET, ask, notify, serial
from tests.harness.needs import find, needs
from tests.harness.process import Process
from tests.harness.scripted import Primary
from tests.harness.servers import Configured
from tests.harness.veth import ip, own_namespace
from tests.soak.versions import Load, Versions

MANUAL = Path(__file__).parents[2] / "docs/how-to/fleet.md"
ANYCAST = "198.51.100.53", 53
ROUTER = "192.0.2.1"
HUBS = "192.0.2.2", "192.0.2.3"
EDGES = "192.0.2.11", "192.0.2.12", "192.0.2.13"
ZONES = 100
HOSTS = 100
PATIENCE = 2  # Seconds after which a query counts as lost. None is sent again.
_SERVER = f"""
[server]
listen = {{listen}}
source = ["{{host}}"]
state_dir = "state"
nsid = "{{host}}"
[keys.{KEY_NAME}]
algorithm = "hmac-sha256"
secret = "{KEY_SECRET}"
"""
_HUB = f"""
[zones."fleet.invalid"]
catalog = "produce"
notify = {list(EDGES)}
allow_transfer = ["key:{KEY_NAME}"]
[templates.customer]
member_of = "fleet.invalid"
notify = {list(EDGES)}
allow_transfer = ["key:{KEY_NAME}"]
"""
_EDGE = f"""
[http]
[ready]
zones = 100
[remotes]
one = {{ address = "{HUBS[0]}", key = "{KEY_NAME}" }}
two = {{ address = "{HUBS[1]}", key = "{KEY_NAME}" }}
[zones."fleet.invalid"]
catalog = true
primaries = ["one", "two"]
"""
_ROUTER = f"""
router id {ROUTER};
protocol device {{ }}
protocol kernel {{ merge paths on; ipv4 {{ export all; }}; }}
protocol bgp {{
  local {ROUTER} as 65000;
  neighbor range 192.0.2.0/24 as 65001;
  ipv4 {{ import all; export none; }};
}}
"""


def from_manual(language):
    section = MANUAL.read_text("utf-8").partition("### Anycast with BIRD")[2]
    return re.search(f"```{language}\n(.*?)```", section, re.DOTALL)[1]


class Machine:
    """A network namespace on the router's bridge. `enter` goes before a command that is to run in it."""

    def __init__(self, stack, host):
        self.host = host
        self.port = "port" + host.rpartition(".")[2]
        with own_namespace():
            holder = stack.enter_context(subprocess.Popen(["cat"], stdin=subprocess.PIPE))
        self.enter = "nsenter", f"--net=/proc/{holder.pid}/ns/net"
        ip(f"link add {self.port} type veth peer name uplink netns {holder.pid}")
        ip(f"link set {self.port} master lan up")
        self.ip(f"address add {host}/24 dev uplink")
        self.ip("link set uplink up")

    def ip(self, command):
        subprocess.run([*self.enter, find("ip"), *command.split()], check=True)

    def unplug(self):
        ip(f"link set {self.port} nomaster")


class Bird(Process):
    def __init__(self, folder, text, enter=()):
        super().__init__(folder, 179)
        self._text = text
        self._enter = enter
        self.birdc = [find("birdc"), "-s", str(folder / "control")]

    def configure(self):
        config = self.write("bird.conf", "log stderr all;\n" + self._text)
        return [*self._enter, find("bird"), "-f", "-c", config, "-s", self.birdc[-1]]

    def has_session(self):
        return b"Established" in subprocess.run([*self.birdc, "show protocols"], capture_output=True).stdout


class HealthLoop(Process):
    def __init__(self, folder, machine, bird):
        super().__init__(folder, 8053)
        self._enter = machine.enter
        self._birdc = " ".join(bird.birdc)

    def configure(self):
        script = f'export no_proxy=127.0.0.1\nbirdc() {{ {self._birdc} "$@"; }}\n{from_manual("sh")}'
        return [*self._enter, "sh", self.write("health", script)]


class Node(Configured):
    def __init__(self, folder, machine, text, *also_listen):
        super().__init__(folder, _SERVER.format(host=machine.host, listen=[machine.host, *also_listen]) + text, 53)
        self.machine = machine
        self.host = machine.host

    def configure(self):
        return [*self.machine.enter, *super().configure()]

    def must(self, *command):
        result = self.cli(*command)
        assert result.returncode == 0, result.stdout + result.stderr


class FleetLoad(Load):
    """Edges take a version at different moments. So an answer may be older than another's, but not than `floor`."""

    floor = 1

    def _oldest_allowed(self):
        return self.floor


class Fleet:
    def __init__(self, stack, folder):
        self._stack = stack
        self._folder = folder
        self.customers = [Versions(f"customer{number}.test.", HOSTS) for number in range(ZONES + 1)]
        self.primary = stack.enter_context(Primary(self.customers, 53, ROUTER))
        self.router = stack.enter_context(Bird(folder / "router", _ROUTER))
        self.hubs = [stack.enter_context(Node(folder / host, Machine(stack, host), _HUB)) for host in HUBS]
        self.edges = []
        self.queried = self.customers[0], self.customers[ZONES - 1]
        self.loads = []

    def add_customers(self, customers):
        for hub in self.hubs:
            listed = hub.write("customers", "".join(f"{customer.zone}\n" for customer in customers))
            hub.must("ready", "--wait")
            hub.must("add", "--from-file", listed, "--template", "customer", "--primary", ROUTER)

    def install_edge(self, host):
        """Its BGP session is up and its health loop runs, but secondaryd has yet to start."""
        machine = Machine(self._stack, host)
        machine.ip(f"address add {ANYCAST[0]}/32 dev lo")
        folder = self._folder / host
        bird = Bird(folder / "bird", from_manual("text").replace(EDGES[0], host), machine.enter)
        self._stack.enter_context(bird).until(bird.has_session, "never had a BGP session")
        self._stack.enter_context(HealthLoop(folder / "health", machine, bird))
        edge = self._stack.push(Node(folder, machine, _EDGE, ANYCAST[0]))
        self.edges.append(edge)
        return edge

    def next_hops(self):
        route = subprocess.check_output([find("ip"), "route", "show", ANYCAST[0]], text=True)
        return set(re.findall(r"via (\S+)", route))

    def traffic_goes_to(self, edges):
        """Wait until it does, and return how long that took."""
        wanted = {edge.host for edge in edges}
        started = time.monotonic()
        self.router.until(lambda: self.next_hops() == wanted, f"never routed to just {wanted}", 60)
        took = time.monotonic() - started
        assert {self._who_answers() for _ in range(100)} == wanted
        return took

    def _who_answers(self):
        nsid = dns.edns.GenericOption(dns.edns.NSID, b"")
        reply = ask(ANYCAST, self.customers[0].zone, "SOA", timeout=PATIENCE, use_edns=0, options=[nsid])
        assert reply and reply.answer, reply
        return reply.options[0].to_wire().decode()

    def has_everything(self, edge, customers):
        return all(serial(edge.address, one.zone, PATIENCE) == one.serial for one in customers)

    def change(self):
        """Change the zones that are being queried, and wait until every edge that runs has the change."""
        for customer in self.queried:
            customer.advance("IXFR")
            for hub in self.hubs:
                notify(hub.address, customer.zone)
        for edge in self.edges:
            if edge.process:
                edge.until(lambda edge=edge: self.has_everything(edge, self.queried), "never took a change", 60)
        time.sleep(PATIENCE)  # For answers that are on their way
        for customer, load in zip(self.queried, self.loads, strict=True):
            load.floor = customer.serial

    def query_steadily(self, stack):
        self.loads = [stack.enter_context(FleetLoad(ANYCAST, customer, PATIENCE)) for customer in self.queried]


@contextmanager
def router_namespace():
    if os.geteuid():
        pytest.skip("needs root")
    with own_namespace():
        ip("link add lan type bridge", f"address add {ROUTER}/24 dev lan", "link set lan up")
        Path("/proc/sys/net/ipv4/fib_multipath_hash_policy").write_text("1")  # By port too, since there is one client.
        yield


def add_edge(fleet):
    """At first it cannot reach the distribution servers, and must get no traffic however long that lasts."""
    others = list(fleet.edges)
    edge = fleet.install_edge(EDGES[-1])
    for host in HUBS:
        edge.machine.ip(f"route add blackhole {host}")
    edge.start().listening()
    time.sleep(3)
    fleet.traffic_goes_to(others)
    for host in HUBS:
        edge.machine.ip(f"route del blackhole {host}")
    edge.until(lambda: edge.host in fleet.next_hops(), "was never announced", 120)
    assert fleet.has_everything(edge, fleet.customers[:ZONES])
    fleet.traffic_goes_to(fleet.edges)


def upgrade(fleet, edge):
    """Its zones change while it is down. Returns the seconds from `drain` until its route was gone."""
    others = [other for other in fleet.edges if other is not edge]
    edge.must("drain")
    took = fleet.traffic_goes_to(others)
    edge.stop()
    fleet.change()
    edge.start().listening()
    time.sleep(2)
    fleet.traffic_goes_to(others)
    edge.must("undrain")
    fleet.traffic_goes_to(fleet.edges)
    return took


def lose_hub(fleet):
    """It goes without a word. Changes and a new customer must still arrive, and no edge may withdraw."""
    lost = fleet.hubs.pop(0)
    lost.machine.unplug()
    lost.stop(kill=True)
    fleet.add_customers(fleet.customers[ZONES:])
    for _ in range(3):
        fleet.change()
        assert fleet.next_hops() == set(EDGES)
    for edge in fleet.edges:
        edge.until(lambda edge=edge: fleet.has_everything(edge, fleet.customers), "never had the new customer", 60)


def anycast(folder, full):
    """It has no small size."""
    needs("bird", "birdc", "curl", "ip", "nsenter")
    with router_namespace(), ExitStack() as stack:
        fleet = Fleet(stack, folder)
        fleet.add_customers(fleet.customers[:ZONES])
        for hub in fleet.hubs:
            hub.until(lambda hub=hub: fleet.has_everything(hub, fleet.customers[:ZONES]), limit=60)
        for host in EDGES[:-1]:
            fleet.install_edge(host).start()
        fleet.traffic_goes_to(fleet.edges)
        with ExitStack() as queries:
            fleet.query_steadily(queries)
            add_edge(fleet)
            drains = [upgrade(fleet, edge) for edge in fleet.edges]
            lose_hub(fleet)
    for host in *HUBS, *EDGES:
        assert "Traceback" not in (folder / host / "log").read_text(), host
    answers = sum(load.answers for load in fleet.loads)
    lost = sum(load.lost for load in fleet.loads)
    assert not lost, f"{lost} queries were lost, and {answers:,} answered"
    return f"{answers:,} answers checked and none lost; a drained edge's route was gone within {max(drains):.1f} s"
