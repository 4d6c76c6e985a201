import re
import shutil

import pytest

from tests.guides.machine import CONFIG
from tests.guides.network import CONFIGS, GOOD, zone_text
from tests.harness.client import KEY_SECRET, ask, eventually
from tests.harness.install import Install

RELOADS = {
    "BIND": "rndc reload example.com",
    "Knot DNS": "knotc zone-reload example.com",
    "NSD": "nsd-control reload example.com",
    "secondaryd": "secondaryd reload example.com",
}


def start_primary(network, kind):
    primary = network["primary"]
    primary.write("/var/lib/bind/example.com.zone", zone_text("example.com", 2041, GOOD))
    if kind == "BIND":
        network.start_primary()
    elif kind == "secondaryd":
        network.install("primary", (CONFIGS / "secondaryd-primary.toml").read_text())
        primary.start("secondaryd")
    else:
        name = kind.split()[0].lower()
        network.configure("primary", f"/etc/{name}/{name}.conf", f"{name}-primary.conf")
        primary.start(name)
    network.reaches(2041, "primary")


@pytest.mark.parametrize("kind", RELOADS)
def test_rolling_a_key_fails_no_transfer_and_no_notify(network, open_guide, kind):
    guide, primary, ns1 = open_guide("how-to/roll-tsig-key.md"), network["primary"], network["ns1"]
    start_primary(network, kind)
    network.start_secondary()
    guide.follow("Roll the key", 1)
    guide.fill_in("NEW-SECRET", re.search('secret "(.*)"', ns1.read("/etc/secondaryd/transfer-2.key"))[1])
    section = f"If the primary runs {kind}"
    instead = {} if kind == "BIND" else {2: (section, 1), 5: (section, 2)}

    for version, step in enumerate([2, 3, 5, 6] if instead else [2, 3, 4, 5, 6], 2042):
        guide.follow(*instead.get(step, ("Roll the key", step)))
        # SOA refresh is an hour, so only a NOTIFY that is accepted brings this version in time.
        primary.write("/var/lib/bind/example.com.zone", zone_text("example.com", version, GOOD))
        primary.do(RELOADS[kind])
        network.reaches(version, "ns1")
    if not instead:
        guide.follow("Roll the key", 7)

    assert network.complaints("ns1") == []
    with_old_key = ns1.run(f"dig -b 192.0.2.10 @192.0.2.1 example.com AXFR -y hmac-sha256:transfer:{KEY_SECRET}")[1]
    assert "Transfer failed" in with_old_key
    assert not [action for action in guide.left if action.section == (section if instead else "Roll the key")]


def test_backing_up_and_restoring(network, open_guide):
    guide, ns1 = open_guide("how-to/backup-restore.md"), network["ns1"]
    network.start_primary()
    network.start_secondary()
    guide.follow("Take a backup")
    assert [path.stat().st_mode & 0o077 for path in ns1.path("/var/backups").iterdir()] == [0, 0]
    network.push(2042)
    network.reaches(2042, "ns1")
    guide.follow("Restore on the same machine")

    ns1.stop("secondaryd")
    network["primary"].stop("named")
    for folder in "/etc/", "/var/lib/secondaryd", "/usr/local/bin":
        shutil.rmtree(ns1.path(folder))
    for folder in "/etc/systemd/system", "/usr/local/bin":
        ns1.path(folder).mkdir(parents=True)
    network.install("ns1")
    guide.follow("Restore on a new machine")
    assert guide.left == []


def test_upgrading_and_going_back(network, open_guide, tmp_path):
    guide, ns1 = open_guide("how-to/upgrade.md"), network["ns1"]
    installed = Install(tmp_path)
    ns1.offer(*installed.wrapper)
    network.start_primary()
    network.start_secondary()

    guide.follow("Upgrade", 1, 2)
    installed.upgrade()
    installed.edit("__init__.py", '"99"', '"99.0.0"')
    config = ns1.read(CONFIG)
    ns1.write(CONFIG, config.replace("listen", "lisen", 1))
    guide.follow("If the new version does not start")
    assert network.www("ns1") == {GOOD}
    ns1.write(CONFIG, config)
    guide.follow("Upgrade", 3, 4)
    assert "99.0.0" in ns1.do("secondaryd status")

    installed.revert()
    guide.follow("Going back", 2)
    assert eventually(lambda: ask(ns1.address, "example.com", "SOA"))
    guide.follow("Going back", 3, 4)
    assert guide.left == []
