"""Primaries that lag, refuse or answer oddly, alone and beside others."""

import pytest
import trio

from secondaryd.refresh.announced import PURSUIT
from secondaryd.wire.constants import BADVERS, NOTAUTH, NOTIMP, NXDOMAIN, REFUSED, SERVFAIL
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow

FRIEND = "192.0.2.200"
ALLOWING = f'allow_notify = "{FRIEND}"\n'


def answering(primary, rcode, after=0):
    return lambda request: iter([after, primary.say(request, rcode=rcode)])


def silence(request):
    return iter([])


@pytest.mark.parametrize("closed_is_first", [False, True])
async def test_axfr_follows_a_failed_ixfr_beside_a_primary_that_refuses_transfers(
    autojump_clock, world, closed_is_first
):
    good, closed = Puppet(world), Puppet(world, "192.0.2.2")
    good.script[IXFR] = answering(good, NOTIMP, after=0.4)
    closed.script[AXFR] = closed.script[IXFR] = answering(closed, REFUSED)
    node = await follow(world, *([closed, good] if closed_is_first else [good, closed]))
    good.serial = closed.serial = 2
    node.notify(closed.ip, serial=2)
    await trio.sleep(2)
    assert node.serial() == 2


@pytest.mark.parametrize("rcode", [REFUSED, NOTAUTH, NOTIMP])
@pytest.mark.parametrize("refused", [[SOA], [SOA, IXFR]], ids=["transfers", "only AXFR"])
async def test_a_primary_that_allows_only_transfers_loads_updates_and_renews(autojump_clock, world, refused, rcode):
    primary = Puppet(world, refresh=10, expire=30)
    primary.script = dict.fromkeys(refused, answering(primary, rcode))
    node = await follow(world, primary)
    assert node.serial() == 1
    primary.serial = 2
    node.notify(primary.ip, serial=2)
    await trio.sleep(1)
    assert node.serial() == 2
    await trio.sleep(100)
    assert (node.serial(), node.status().state) == (2, "current")


async def test_a_primary_that_drops_soa_queries_is_followed(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    primary.script[SOA] = silence
    node = await follow(world, primary)
    primary.serial = 2
    node.notify(primary.ip, serial=2)
    await trio.sleep(30)
    assert node.serial() == 2


async def test_a_primary_that_answers_badvers_is_asked_without_edns(autojump_clock, world):
    primary = Puppet(world)
    primary.script = dict.fromkeys(
        (SOA, IXFR, AXFR),
        lambda request: answering(primary, BADVERS)(request) if request.edns else primary.usual(request),
    )
    node = await follow(world, primary)
    primary.serial = 2
    node.notify(primary.ip)
    await trio.sleep(1)
    assert (node.serial(), node.status().state) == (2, "current")


async def test_servfail_never_leads_to_a_transfer(autojump_clock, world):
    """It is how a secondary says that its copy has expired."""
    primary = Puppet(world, refresh=10, retry=5, expire=60)
    node = await follow(world, primary)
    primary.script[SOA], primary.serial, primary.asked = answering(primary, SERVFAIL), 2, []
    node.notify(primary.ip, serial=2)
    await trio.sleep(120)
    assert {request.question.rtype for _, request in primary.asked} == {SOA}
    assert node.status().state == "expired"


@pytest.mark.parametrize("slow_at", [SOA, IXFR])
async def test_a_busy_zone_keeps_up_with_a_distant_primary_beside_a_quick_sibling(autojump_clock, world, slow_at):
    distant, sibling = Puppet(world), Puppet(world, "192.0.2.2")
    node = await follow(world, distant, sibling)
    distant.script[slow_at] = lambda request: iter([1, *distant.usual(request)])
    for _ in range(25):
        distant.serial += 1
        node.notify(distant.ip, serial=distant.serial)
        await trio.sleep(0.3)
        assert distant.serial - node.serial() < 10
        assert node.status().updating or node.status().state != "current" or node.serial() == distant.serial
    await trio.sleep(4)
    assert node.serial() == 26


async def test_notify_from_another_address_reaches_a_primary_that_has_just_come_back(autojump_clock, world):
    first, hidden = Puppet(world), Puppet(world, "192.0.2.2")
    hidden.script = dict.fromkeys((SOA, IXFR, AXFR), silence)
    zones = [f"z{number}.example." for number in range(8)]
    tables = [f'[zones."{zone}"]\nprimaries = ["{first.ip}", "{hidden.ip}"]\n{ALLOWING}' for zone in zones]
    node = await world.node("192.0.2.100", "".join(tables))
    await trio.sleep(60)
    hidden.serial, hidden.script = 2, {SOA: lambda request: iter([0.3, *hidden.usual(request)])}
    for zone in zones:
        node.notify(FRIEND, zone, 2)
    await trio.sleep(8)
    assert [node.serial(zone) for zone in zones] == [2] * 8


async def test_a_notify_that_is_ahead_of_the_soa_reply_is_pursued(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    node.notify(primary.ip, serial=2)
    await trio.sleep(5)
    assert (node.status().state, node.status().announced_serial) == ("retrying", 2)
    primary.serial = 2
    await trio.sleep(6)
    assert (node.serial(), node.status().state) == (2, "current")


async def test_a_notify_that_comes_before_the_first_version_is_pursued(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    primary.script[AXFR] = lambda request: iter([2, *primary.usual(request)])
    node = await follow(world, primary)
    node.notify(primary.ip, serial=2)
    await trio.sleep(3)
    assert (node.serial(), node.status().state) == (1, "retrying")
    primary.serial = 2
    await trio.sleep(5)
    assert node.serial() == 2


async def test_a_newer_serial_in_the_reply_that_gives_the_first_timer_is_pursued(autojump_clock, world):
    primary = Puppet(world)
    primary.script[AXFR] = lambda request: iter([primary.say(request, primary.soa(1), a("www"), primary.soa(1))])
    primary.serial = 2
    node = await follow(world, primary)
    await trio.sleep(2)
    assert node.serial() == 2


async def test_a_serial_that_nobody_has_is_pursued_with_back_off_and_then_given_up(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.asked.clear()
    node.notify(primary.ip, serial=99)
    await trio.sleep(PURSUIT - 1)
    assert "serial 99 was announced" in node.status().error
    assert primary.count(SOA) <= 11
    await trio.sleep(PURSUIT)
    primary.asked.clear()
    await trio.sleep(1800)
    assert (node.status().state, primary.asked) == ("current", [])


async def test_an_ixfr_that_adds_what_we_hold_leads_to_axfr(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.serial, primary.records, soa = 2, [a("www"), a("mail")], primary.soa
    primary.script[IXFR] = lambda request: iter([primary.say(request, soa(2), soa(1), soa(2), a("www"), soa(2))])
    node.notify(primary.ip)
    await trio.sleep(1)
    assert node.serial() == 2
    assert node.ask("mail.example.", 1).answer


async def test_a_zone_can_be_emptied_to_its_soa(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.serial = 2
    primary.script = dict.fromkeys((IXFR, AXFR), lambda r: iter([primary.say(r, primary.soa(), primary.soa())]))
    node.notify(primary.ip)
    await trio.sleep(1)
    assert (node.serial(), node.ask("www.example.", 1).rcode) == (2, NXDOMAIN)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("sender", [FRIEND, "192.0.2.1"])
async def test_a_storm_of_notify_brings_about_one_failing_transfer_a_second(autojump_clock, world, sender, count):
    primaries = [Puppet(world, f"192.0.2.{number + 1}") for number in range(count)]
    node = await follow(world, *primaries, extra=ALLOWING)
    for one in primaries:
        one.serial, one.asked = 2, []
        one.script = dict.fromkeys((IXFR, AXFR), lambda r, one=one: iter([one.say(r, one.soa(), a("x"), one.soa(7))]))
    for serial in range(150):
        node.notify(sender, serial=serial + 2)
        await trio.sleep(0.1)
    assert 5 < sum(one.count(AXFR) for one in primaries) <= 15 + 2 * count


async def test_silent_primaries_delay_no_other_primarys_zone(autojump_clock, world):
    healthy, text = Puppet(world), ""
    for number in range(12):
        silent = Puppet(world, f"192.0.2.{10 + number}")
        silent.script = dict.fromkeys((SOA, IXFR, AXFR), silence)
        text += "".join(f'[zones."z{one}.customer{number}.test"]\nprimaries = "{silent.ip}"\n' for one in range(6))
    node = await follow(world, healthy, extra=text)
    for serial in range(2, 6):
        healthy.serial = serial
        node.notify(healthy.ip)
        await trio.sleep(0.2)
        assert node.serial() == serial
        await trio.sleep(2)


async def test_past_the_shared_limit_each_primary_still_has_one_transfer(autojump_clock, world):
    long, idle = Puppet(world), Puppet(world, "192.0.2.2")
    long.script[AXFR] = lambda r: iter([long.say(r, long.soa(zone=r.question.name)), *[1, long.say(r, a("x"))] * 60])
    node = await follow(world, long, zones=["a.test.", "b.test.", "c.test."], extra="[limits]\ntransfers_in = 2\n")
    small = [f"small{number}.test." for number in range(3)]
    await node.reload(node.text + "".join(f'[zones."{zone}"]\nprimaries = "{idle.ip}"\n' for zone in small))
    await trio.sleep(1)
    assert [node.serial(zone) for zone in small] == [1, 1, 1]
    assert long.count(AXFR) == 2
