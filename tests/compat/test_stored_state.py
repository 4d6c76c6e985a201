"""The stores of this and earlier releases open whole. No primary answers at first, so all comes from the file."""

import lzma
from contextlib import closing
from pathlib import Path

import dns.message
import dns.query
import dns.rcode
import dns.rrset
import pytest

from secondaryd.store.lmdb.database import FILE_NAME, FORMAT
from secondaryd.wire.constants import A
from secondaryd.wire.text import name_from_text
from tests.compat import write_state as state
from tests.compat.write_state import CATALOG, EXPIRED, MEMBERS, PRIMARY, SECONDARY, SERIAL
from tests.harness.client import ask, expire_timer, notify, transfer, values
from tests.harness.ports import free_port
from tests.harness.scripted import Primary
from tests.soak.crashes import Cache

FIXTURES = sorted(Path(__file__).parent.glob("format-*.mdb.xz"))


def addresses_in_ixfr(daemon, zone):
    query = dns.message.make_query(zone, "IXFR")
    query.authority.append(dns.rrset.from_text(zone, 0, "IN", "SOA", ". . 1 1 1 1 1"))
    reply = dns.query.tcp(query, daemon.host, 20, daemon.port, one_rr_per_rrset=True)
    return [int(str(rrset[0])[-1]) for rrset in reply.answer if rrset.rdtype == A]


def test_the_current_format_has_a_fixture():
    assert f"format-{FORMAT}.mdb.xz" in [path.name for path in FIXTURES]


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_stored_state_opens_whole(fixture, tmp_path):
    (tmp_path / "state").mkdir(mode=0o700)
    (tmp_path / "state" / FILE_NAME).write_bytes(lzma.decompress(fixture.read_bytes()))
    (tmp_path / "primary.zone").write_text("broken, so that the stored version is served")
    with closing(Cache()) as cache, state.daemon_for(tmp_path, port := free_port(), cache.port) as daemon:
        daemon.until(lambda: "info ready" in daemon.log())
        assert ("store migrated" in daemon.log()) == (fixture.name != f"format-{FORMAT}.mdb.xz")
        check_zones(daemon)
        check_catalog(daemon)
        assert addresses_in_ixfr(daemon, SECONDARY) == addresses_in_ixfr(daemon, PRIMARY) == [1, 2, 2, 3]
        daemon.until(lambda: cache.flushed[name_from_text(f"www.{SECONDARY}"), A] == SERIAL)
        with Primary(state.scripts(SERIAL + 1), port):
            notify(daemon.address, SECONDARY)
            daemon.serving(SECONDARY, SERIAL + 1)
        assert addresses_in_ixfr(daemon, SECONDARY) == [1, 2, 2, 3, 3, 4]
        assert "internal error" not in daemon.log()


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_check_reads_a_stored_state_before_the_upgraded_daemon_has_started(fixture, tmp_path):
    (tmp_path / "state").mkdir(mode=0o700)
    (store := tmp_path / "state" / FILE_NAME).write_bytes(before := lzma.decompress(fixture.read_bytes()))
    (daemon := state.daemon_for(tmp_path, free_port(), free_port())).configure()
    (tmp_path / "primary.zone").write_text(state.primary_text(SERIAL))
    assert (result := daemon.cli("check")).returncode == 0, result.stderr
    (tmp_path / "primary.zone").write_text(state.primary_text(SERIAL - 1))
    assert f"serial {SERIAL - 1} is older than {SERIAL}, which is stored" in daemon.cli("check").stderr
    assert store.read_bytes() == before


def check_zones(daemon):
    for script in state.scripts(SERIAL):
        if script.zone not in (EXPIRED, MEMBERS[1]):
            assert sorted(transfer(daemon.port, script.zone)) == sorted(script.whole())
    assert values(daemon.port, f"x.a.b.{SECONDARY}", "TXT", timeout=20) == {'"wild"'}
    assert values(daemon.port, f"www.{PRIMARY}", "A", timeout=20) == {f"192.0.2.{SERIAL}"}
    assert 0 < expire_timer(daemon.port, SECONDARY) < state.AGES
    daemon.until(lambda: ask(daemon.port, EXPIRED, "SOA", timeout=20).rcode() == dns.rcode.SERVFAIL)


def check_catalog(daemon):
    """The second member's group allows no transfers."""
    zones = daemon.status()["zones"]
    assert {zone["name"]: zone["catalog"] for zone in zones if zone["catalog"]} == dict.fromkeys(MEMBERS, CATALOG)
    assert all(values(daemon.port, member, "TXT", timeout=20) == {f'"{member}"'} for member in MEMBERS)
    assert transfer(daemon.port, MEMBERS[1]) == []
