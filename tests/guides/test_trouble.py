from tests.guides.network import GOOD, zone_text
from tests.harness.client import eventually

BAD = "203.0.113.66"
ZONES = "/etc/bind/named.conf.local"


def spreads(network, address):
    return eventually(lambda: all(network.www(host) == {address} for host in ("ns1", "ns2", "resolver")))


def test_undoing_a_bad_push(network, open_guide):
    guide, primary = open_guide("safety-net.md"), network["primary"]
    network.start_primary()
    network.start_with_cache()
    network.push(2042, BAD)
    assert spreads(network, BAD)
    guide.follow("Roll back")

    guide.follow("Mend the primary and release the zone", 1)
    network.push(2043)
    guide.follow("Mend the primary and release the zone", 2, 3, 4)

    guide.follow("Stopping a version that loses too much", 1)
    cut_short = zone_text("example.com", 2044, GOOD).replace(f"www A {GOOD}\n", "")
    primary.write("/var/lib/bind/example.com.zone", cut_short.replace("@ NS ns2.example.com.\n", ""))
    primary.do("rndc reload example.com")
    guide.follow("Stopping a version that loses too much", 2, 3)
    assert network.www("ns1") == {GOOD}
    guide.follow("Stopping a version that loses too much", 4)
    network.reaches(2044, "ns1")
    assert guide.left == []


def test_promoting_a_secondary_and_handing_back(network, open_guide):
    guide = open_guide("how-to/promote.md")
    network.start_primary()
    network.start_secondary("ns1")
    network.start_secondary("ns2")
    network["primary"].stop("named")
    guide.follow("Promote")
    guide.follow("Change the zone while it is promoted")
    guide.follow("Hand back")
    assert guide.left == []
    network.push(2044, "198.51.100.82")
    network.reaches(2044, "ns1", "ns2")


def test_finding_why_a_change_is_not_live(network, open_guide):
    guide, primary = open_guide("troubleshooting.md"), network["primary"]
    network.start_primary()
    network.start_with_cache()

    zones = primary.read(ZONES)
    primary.write(ZONES, zones.replace("allow-transfer { key transfer; }", "allow-transfer { none; }"))
    primary.do("rndc reconfig")
    network.push(2042, "198.51.100.81")
    guide.follow("Find where it stopped")
    guide.follow("This server is behind", 1)
    primary.write(ZONES, zones)
    primary.do("rndc reconfig")
    network["ns2"].do("secondaryd refresh example.com")
    guide.follow("This server is behind", 3, 4, or_else="example.com: serial 2042 is up to date\n")

    network.push(2042, "198.51.100.82")
    guide.follow("The serial was not raised")
    network.push(2043, "198.51.100.82")
    assert spreads(network, "198.51.100.82")

    network.push(2000, "198.51.100.83")
    guide.follow("The serial went back")
    assert spreads(network, "198.51.100.83")

    network["ns2"].do("secondaryd hold example.com")
    network.push(2001, "198.51.100.84")
    guide.follow("Another secondary is behind")
    assert spreads(network, "198.51.100.84")
    assert eventually(lambda: "confirmed serial 2001, nothing waiting" in network["ns1"].run("secondaryd status")[1])

    control = network["ns1"].path("/run/unbound.ctl")
    moved = control.rename(control.with_name("elsewhere"))
    network.push(2002, "198.51.100.85")
    guide.follow("A cache is behind", 1)
    moved.rename(control)
    guide.follow("A cache is behind", 2, 3)
    assert guide.left == []
