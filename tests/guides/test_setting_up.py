import re

import pytest

from tests.guides.machine import CONFIG
from tests.guides.network import CONFIGS, GOOD, zone_text
from tests.guides.page import DOCS, actions
from tests.harness.client import ask, eventually, serial
from tests.harness.needs import needs

OPEN_ZONE = 'zone "example.com" { type primary; file "example.com.zone"; allow-transfer { any; }; };\n'


def test_getting_started(network, open_guide):
    guide, primary, host = open_guide("getting-started.md"), network["primary"], network["host"]
    network.start_primary(OPEN_ZONE)
    guide.follow("Install")
    guide.follow("Follow one zone")
    host.stop("secondaryd")

    guide.follow("Write a configuration", 1)
    primary.write("/etc/bind/named.conf.local", host.read("transfer.key") + OPEN_ZONE.replace("any", "key transfer"))
    primary.do("rndc reconfig")
    guide.follow("Write a configuration", 3, 4)
    host.do("secondaryd refresh example.com")  # The refresh at the start must be over before the change.
    network.push(2042, "198.51.100.81")
    guide.follow("Write a configuration", 5)
    needs("curl")
    assert "<html" in host.do("curl -sf http://127.0.0.1:8053/")
    assert guide.left == []


def test_the_readme_gives_two_of_the_commands_that_are_followed_here():
    given = re.findall(r"(?m)^\.venv/bin/(secondaryd .*?) +#", (DOCS.parent / "README.md").read_text("utf-8"))
    assert len(given) == 2 and set(given) <= {action.subject for action in actions(DOCS / "getting-started.md")}


def test_going_into_production(network, open_guide):
    needs("curl")
    guide = open_guide("how-to/production.md")
    network.start_primary("")
    guide.follow("Install")
    guide.follow("Configure")
    network.reaches(2041, "primary")
    guide.follow("Start", 2, 3, 4)
    network.push(2042)
    guide.follow("Start", 5, 6)
    guide.follow("Keep it running")
    assert guide.left == []
    assert network.complaints("ns1") == []


@pytest.mark.parametrize(("old", "section"), [("named", None), ("nsd", "From NSD"), ("knot", "From Knot DNS")])
def test_moving_from_another_server(network, open_guide, old, section):
    guide, ns1 = open_guide("how-to/migrate.md"), network["ns1"]
    network.start_primary()
    if section:
        network.configure("ns1", f"/etc/{old}/{old}.conf", f"{old}-secondary.conf")
    else:
        network.configure_bind("ns1", (CONFIGS / "bind-secondary.conf").read_text())
        options = ns1.read("/etc/bind/named.conf").partition("options")[1:]
        ns1.write("/etc/bind/named.conf", "controls { };\n" + "".join(options))
    ns1.start(old)
    network.reaches(2041, "ns1")
    network.install("ns1")

    guide.follow(*((section, 1) if section else ("Convert the configuration", 2)))
    guide.follow("Convert the configuration", 4)
    if section:  # Only what differs from BIND is worth the time.
        guide.follow("Try it beside the old server", 1)
        ns1.start("secondaryd")
        assert eventually(lambda: serial((ns1.host, 5300), "example.com") == 2041)
    else:
        guide.follow("Try it beside the old server")
    guide.follow("Switch over", 1)
    guide.follow(section or "Switch over")
    assert list(ns1.services) == ["secondaryd"]
    network.push(2042)
    network.reaches(2042, "ns1")

    if not section:
        guide.follow("Go back")
        assert eventually(lambda: network.www("ns1") == {GOOD})
        assert {action.section for action in guide.left} == {"From NSD", "From Knot DNS"}
    assert section not in {action.section for action in guide.left}


def test_adding_and_removing_zones(network, open_guide):
    guide, ns1 = open_guide("zones.md"), network["ns1"]
    network.start_primary()
    others = "".join(OPEN_ZONE.replace("com", top).replace("any", "key transfer") for top in ("net", "org"))
    network["primary"].write(
        "/etc/bind/named.conf.local", network["primary"].read("/etc/bind/named.conf.local") + others
    )
    network["primary"].do("rndc reconfig")
    network.start_secondary()

    def refused(zone):
        return ask(ns1.address, zone, "SOA").rcode().name == "REFUSED"

    guide.follow("In the configuration")
    assert refused("example.net")
    guide.follow("By command", or_else="example.org: serial 2041 is up to date\n")
    assert refused("example.org") and "example.org" not in ns1.read(CONFIG)
    guide.follow("Through a catalog zone")
    assert refused("catalog.invalid") and eventually(lambda: refused("example.org"))
    guide.follow("Removed zones")
    assert guide.left == []


def test_running_a_fleet(network, open_guide):
    guide = open_guide("how-to/fleet.md")
    network.start_primary()
    for section in "Install", "Set up the distribution server", "Set up the edge", "Add a customer":
        guide.follow(section)
    network.push(2042, "198.51.100.81")
    network.reaches(2042, "ns2")
    for name, address in ("ns1", "192.0.2.10"), ("ns2", "192.0.2.11"):
        assert "anybody can query" not in network[name].do("secondaryd check 2>&1")
        assert "REFUSED" in network["host"].do(f"dig @{address} fleet.invalid SOA")
    assert guide.left == []


def test_internal_and_external_views(network, open_guide):
    guide = open_guide("how-to/views.md")
    primary = network["primary"]
    network.start_primary()
    network.start_secondary()
    primary.write("/var/lib/bind/internal.zone", zone_text("example.com", 7, "10.0.0.80"))
    guide.follow("Add the internal view")
    assert guide.left == []
    primary.write("/var/lib/bind/internal.zone", zone_text("example.com", 8, "10.0.0.81"))
    primary.do("rndc reload example.com IN internal")
    assert eventually(lambda: "10.0.0.81" in network["host"].do("dig -b 192.0.2.99 @192.0.2.20 www.example.com"))
    assert network.www("ns1") == {GOOD}
    assert "REFUSED" in network["host"].do("dig -b 127.0.0.1 @192.0.2.20 www.example.com")
