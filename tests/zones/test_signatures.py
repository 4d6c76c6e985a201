"""The warning that a zone's signatures are running out, in virtual time."""

import time
from types import SimpleNamespace

import pytest
import trio

from secondaryd.control.web import front_page, zone_page
from secondaryd.control.web.markup import element
from secondaryd.report import census, health, wording
from secondaryd.report.health import Health
from secondaryd.report.overview import Overview, ZoneQuery
from secondaryd.wire.constants import DNSKEY, NSEC3, RRSIG
from secondaryd.wire.dnssec import RRSIG_FIELDS, key_tag
from secondaryd.wire.record import Record
from secondaryd.zones import signatures
from tests.control import fakes
from tests.report.test_census import groups_of, listed
from tests.simulation.puppet import HOUR, IXFR, SOA, WEEK, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire

DAY = 24 * HOUR
ORIGIN = wire(ZONE)
WWW = a("www")
KSK = Record(ORIGIN, DNSKEY, 300, b"\1\1\3\15key-signing")
ZSK = Record(ORIGIN, DNSKEY, 300, b"\1\0\3\15zone-signing")


def rrsig(record, ends_at, validity=12 * DAY, key=ZSK):
    times = int(ends_at) % 2**32, int(ends_at - validity) % 2**32
    fields = RRSIG_FIELDS.pack(record.rtype, 13, 2, record.ttl, *times, key_tag(key.rdata))
    return Record(record.owner, RRSIG, record.ttl, fields + ORIGIN + b"signature")


@pytest.fixture
async def wall(monkeypatch, autojump_clock):
    start = int(time.time())

    def now():
        return start + trio.current_time()

    monkeypatch.setattr(signatures, "time", SimpleNamespace(time=now))
    return now


@pytest.fixture
def readings(monkeypatch):
    """The times at which a zone was read whole for its signatures."""
    times = []

    async def read(zone, now, original=signatures._read):
        times.append(now)
        return await original(zone, now)

    monkeypatch.setattr(signatures, "_read", read)
    return times


class Signer(Puppet):
    """Its apex is signed for a year. It gives its last change by IXFR."""

    def __init__(self, world, wall, *records):
        super().__init__(world, refresh=DAY, expire=10 * WEEK)
        self.records = [ZSK, rrsig(ZSK, wall() + 365 * DAY), *records]

    async def change(self, node, removed=(), added=()):
        self.records = [record for record in self.records if record not in removed] + list(added)
        self.serial += 1
        steps = self.soa(), self.soa(self.serial - 1), *removed, self.soa(), *added, self.soa()
        self.script[IXFR] = lambda request: iter([self.say(request, *steps)])
        assert await node.refresh() is None
        await trio.sleep(3)


def phrases(caplog):
    return [record.entry.event for record in caplog.records if record.entry.event.startswith("signatures")]


async def test_one_rrset_that_is_not_signed_again_is_warned_of_until_it_is(
    autojump_clock, world, wall, caplog, readings
):
    caplog.set_level("INFO")
    old = rrsig(WWW, wall() + 2 * DAY)
    primary = Signer(world, wall, WWW, old)
    node = await follow(world, primary)
    await trio.sleep(DAY - 60)
    assert not node.status().signatures_running_out
    assert node.status().signatures_expire_in == pytest.approx(DAY + 60, abs=3)
    await trio.sleep(120)
    status = node.status()
    assert (status.state, status.error, health.of_zone(status)) == ("current", None, Health.OK)
    assert wording.why(status) == f"signatures are running out: that of www.{ZONE} A ends in 23h 58m"
    assert ("warning", wording.why(status)) in wording.facts(status)
    await trio.sleep(DAY)
    assert wording.why(node.status()).startswith(f"signatures have expired: that of www.{ZONE} A ended")
    assert len(readings) == 1
    await primary.change(node, [old], [rrsig(WWW, wall() + 12 * DAY)])
    assert (node.status().signatures_running_out, wording.why(node.status())) == (False, "")
    assert phrases(caplog) == ["signatures are running out", "signatures have expired", "signatures renewed"]


async def test_the_page_shows_it_as_trouble_and_a_restart_finds_it_again(autojump_clock, world, wall):
    hashed = Record(b"\x20" + b"0" * 32 + ORIGIN, NSEC3, 60, bytes([1, 0, 0, 0, 0, 20]) + bytes(20))
    node = await follow(world, Signer(world, wall, hashed, rrsig(hashed, wall() + HOUR)))
    await node.kill()
    await node.start()
    await trio.sleep(3)
    report = fakes.status(node.status())
    counted = census.census_of(await groups_of(node))
    assert (counted.health, health.of_daemon(report)) == (Health.WARNING, Health.OK)
    assert await listed(node, state="trouble") == ([ZONE], 1)
    page = front_page.render(Overview(report, counted, 1), ZoneQuery(), [])
    assert b"Needs attention" in page and b"NSEC3 ends in" in page
    assert b"NSEC3 ends in" in zone_page.render(report, element("div"), [])
    assert f'zone_signatures_running_out{{zone="{ZONE}"}} 1.0'.encode() in fakes.metrics_of(report)


def test_such_zones_never_push_one_that_sets_the_exit_code_off_a_short_list():
    signed = fakes.zone("a.", signatures_running_out=True, signatures_expire_in=5.0, expires_in=WEEK / 2)
    zones = [fakes.zone("0."), signed, fakes.zone("z.", "retrying", error="refused")]
    assert [zone.name for zone in health.problems_first(zones)] == ["z.", "a.", "0."]


async def test_an_unsigned_zone_is_never_read_and_a_zone_can_start_and_stop_being_signed(
    autojump_clock, world, wall, readings
):
    primary = Signer(world, wall)
    primary.records = [WWW]
    node = await follow(world, primary)
    await primary.change(node, added=[a("more")])
    assert (readings, node.status().signatures_expire_in) == ([], None)
    assert b"\nsecondaryd_zone_signatures" not in fakes.metrics_of(fakes.status(node.status()))
    for _ in range(2):
        signed = [ZSK, rrsig(ZSK, wall() + HOUR)]
        await primary.change(node, added=signed)
        assert node.status().signatures_running_out
        await primary.change(node, removed=signed)
        assert (node.status().signatures_running_out, node.status().signatures_expire_in) == (False, None)


async def test_small_changes_share_a_late_reading_which_comes_before_any_warning(
    autojump_clock, world, wall, readings, caplog, monkeypatch
):
    monkeypatch.setattr(signatures, "PAUSE_PER_RECORD", 1000)  # As if the zone were large
    old = rrsig(WWW, wall() + DAY + HOUR)
    primary = Signer(world, wall, WWW, old)
    node = await follow(world, primary)
    await trio.sleep(3)
    await primary.change(node, [old], [rrsig(WWW, wall() + 12 * DAY)])
    for number in range(10):
        await primary.change(node, added=[a(f"host{number}")])
    assert len(readings) == 1
    await trio.sleep(HOUR)
    assert (len(readings), phrases(caplog)) == (2, [])
    assert node.status().signatures_expire_in > 11 * DAY
    await primary.change(node, added=[rrsig(a("host0"), wall() + 60)])
    await trio.sleep(5 * HOUR)
    assert (len(readings), phrases(caplog)) == (3, ["signatures have expired"])


@pytest.mark.parametrize("ttl", [0, 300, DAY, WEEK])
@pytest.mark.parametrize(
    ("validity", "renews_with"),
    [
        pytest.param(14 * DAY + HOUR, lambda ttl: 5 * DAY, id="BIND with dnssec-policy"),
        pytest.param(30 * DAY + HOUR, lambda ttl: 7.5 * DAY, id="BIND with sig-validity-interval"),
        pytest.param(14 * DAY + 5400, lambda ttl: HOUR + ttl, id="Knot DNS 3.2"),
    ],
)
def test_a_signer_with_default_settings_renews_before_the_warning(validity, renews_with, ttl):
    assert 1800 <= signatures.warning_time(validity, ttl) <= renews_with(ttl) - 1800


@pytest.mark.parametrize("now", [1_800_000_000, 2**32 - 50])
def test_which_signature_counts(now):
    def ends(*records):
        return {one.rtype: one.ends_at - now for one in signatures.signed_until(ORIGIN, list(records), now)}

    assert ends(WWW, rrsig(WWW, now - 5), rrsig(WWW, now + 100), rrsig(WWW, now + 10)) == {1: 100}
    assert ends(KSK, ZSK, rrsig(KSK, now + 10, key=KSK), rrsig(KSK, now + 100)) == {DNSKEY: 10}
    assert ends(KSK, ZSK, rrsig(KSK, now + 100)) == {DNSKEY: 100}
    assert ends(WWW, rrsig(WWW._replace(rtype=SOA), now), Record(ORIGIN, RRSIG, 0, b"\0\1cut")) == {}
