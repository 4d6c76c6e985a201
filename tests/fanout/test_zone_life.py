"""Through the daemon: a zone's arrival, removal, return and reset each flush it whole."""

from contextlib import closing

import dns.rcode
import pytest

from secondaryd.wire.text import name_from_text
from tests.harness.client import ask, notify
from tests.harness.ports import free_port
from tests.harness.scripted import Primary, Script, record
from tests.harness.servers import Secondaryd, Zone
from tests.soak.crashes import Cache

MEMBER, OTHER, CATALOG = "member.test.", "other.test.", "catalog.invalid."
LISTED = 'caches = ["c"]\n'


@pytest.fixture
def cache():
    with closing(Cache()) as cache:
        yield cache


def is_flushed(daemon, cache, zone=MEMBER):
    """Wait for a flush of the whole zone and for the backlog to empty, and then forget both."""
    daemon.until(lambda: (name_from_text(zone), "subtree") in cache.flushed, f"never flushed {zone}")
    daemon.until(lambda: not daemon.status()["caches"][0]["backlog"])
    cache.flushed.clear()
    return True


@pytest.mark.parametrize("way", ["reload", "reload and kill", "restart"])
def test_a_zone_that_leaves_the_configuration_and_comes_back(tmp_path, cache, way):
    def apply(zones):
        daemon.zones, cache.deaf = zones, way == "reload and kill"
        if way != "restart":
            daemon.configure()
            assert daemon.cli("reload").returncode == 0
        if way != "reload":
            daemon.stop(kill=True)
            cache.deaf = False
            daemon.start().until(lambda: daemon.cli("status").stdout)

    with Primary([Script(MEMBER), Script(OTHER)]) as primary:
        both = [Zone(MEMBER, primaries=[primary.port], extra=LISTED), Zone(OTHER, primaries=[primary.port])]
        with Secondaryd(tmp_path, both, extra=cache.settings) as daemon:
            assert is_flushed(daemon.serving(), cache)
            for zones in both[1:], both:
                apply(zones)
                assert is_flushed(daemon, cache)


def test_a_member_that_is_reset_dropped_and_listed_again(tmp_path, cache):
    catalog = Script(CATALOG, records=[])

    def list_as(unique_id):
        member = [record(f"{unique_id}.zones.{CATALOG}", "PTR", MEMBER)] if unique_id else []
        catalog.serial, catalog.records = catalog.serial + 1, [record(f"version.{CATALOG}", "TXT", "2"), *member]

    list_as("a")
    with Primary([catalog, Script(MEMBER)]) as primary:
        zone = Zone(CATALOG, primaries=[primary.port], extra=f"{LISTED}catalog = true")
        with Secondaryd(tmp_path, [zone], extra=cache.settings) as daemon:
            assert is_flushed(daemon.serving(MEMBER), cache)
            for unique_id in "b", None, "b":
                list_as(unique_id)
                notify(daemon.port, CATALOG)
                daemon.serving(CATALOG, catalog.serial)
                assert not any(name.endswith(name_from_text(CATALOG)) for name, _ in list(cache.flushed))
                assert is_flushed(daemon, cache)


@pytest.mark.parametrize("changed", [False, True])
def test_a_zone_that_returns_from_expiry(tmp_path, cache, changed):
    script = Script(MEMBER, timers="1 1 2 60")
    port = free_port()
    with Secondaryd(tmp_path, [Zone(MEMBER, primaries=[port], extra=LISTED)], extra=cache.settings) as daemon:
        with Primary([script], port):
            assert is_flushed(daemon.serving(), cache)
        daemon.until(lambda: ask(daemon.port, MEMBER, "SOA", timeout=10).rcode() == dns.rcode.SERVFAIL)
        cache.flushed.clear()
        script.serial += changed
        with Primary([script], port):
            notify(daemon.port, MEMBER)
            assert is_flushed(daemon, cache)
