"""The expire timer, rule by rule."""

from itertools import pairwise

import pytest
import trio

from secondaryd.wire.message import Edns, Message, Question
from tests.simulation.puppet import AXFR, HOUR, IXFR, SOA, WEEK, Puppet, follow
from tests.store.stores import wire


def silence(world, primary):
    world.cut.add(frozenset((primary.ip, "192.0.2.100")))


async def test_a_zone_expires_when_its_primary_stays_silent_and_comes_back_with_any_serial(autojump_clock, world):
    primary = Puppet(world, serial=9)
    node = await follow(world, primary)
    silence(world, primary)
    await trio.sleep(WEEK - 2)
    assert (node.serial(), node.status().state) == (9, "retrying")
    await trio.sleep(2)
    assert (node.ask().rcode, node.ask().option(15), node.timer()) == (2, b"\0\x18", None)
    assert node.status().state == "expired"
    assert node.tell(Message(question=Question(wire("example."), AXFR)), stream=True)[0].rcode == 2
    primary.serial = 3
    world.cut.clear()
    await trio.sleep(610)
    assert (node.serial(), node.status().state) == (3, "current")


@pytest.mark.parametrize(("offers", "left"), [(None, WEEK - 1), (500, 499), (10 * WEEK, WEEK - 1)])
async def test_the_option_sets_the_timer_up_to_the_soa_field(autojump_clock, world, offers, left):
    primary = Puppet(world, offers=offers)
    assert (await follow(world, primary)).timer() == left
    assert all(request.option(9) == b"" for _, request in primary.asked)


async def test_the_same_serial_keeps_the_later_deadline_and_a_transfer_takes_the_option(autojump_clock, world):
    primary = Puppet(world, offers=5000)
    node = await follow(world, primary)
    for serial, offers, left in (1, 100, 4998), (1, 9000, 8999), (2, 100, 99):
        primary.serial, primary.offers = serial, offers
        node.notify(primary.ip)
        await trio.sleep(0.9)
        assert (node.serial(), node.timer()) == (serial, left)


async def test_time_counts_from_when_the_question_was_sent(autojump_clock, world):
    primary = Puppet(world, offers=100)
    primary.script[AXFR] = lambda request: iter([20, *primary.usual(request)])
    node = await follow(world, primary)
    await trio.sleep(19.5)
    assert node.timer() == 79


@pytest.mark.parametrize("first", [True, False])
async def test_a_transfer_without_the_option_uses_the_soa_reply(autojump_clock, world, first):
    primary = Puppet(world, offers=300 if first else 9000)
    primary.script[AXFR] = primary.script[IXFR] = lambda request: primary.usual(request, option=False)
    node = await follow(world, primary)
    if not first:
        primary.serial, primary.offers = 2, 300
        node.notify(primary.ip)
        await trio.sleep(0.9)
    assert (node.serial(), node.timer()) == (primary.serial, 299)


@pytest.mark.parametrize("fault", ["older", "newer, no transfer", "no AA", "NXDOMAIN", "in authority", "other zone"])
async def test_what_renews_nothing(autojump_clock, world, fault):
    primary = Puppet(world, serial=5, refresh=10, retry=5, expire=100)
    node = await follow(world, primary)
    primary.script[AXFR] = primary.script[IXFR] = lambda request: iter([primary.say(request, rcode=5)])

    def reply(request):
        message = Message.from_wire(primary.say(request, primary.soa({"older": 4, "newer, no transfer": 6}.get(fault))))
        message.flags &= ~0x0400 if fault == "no AA" else 0xFFFF
        message.rcode = 3 * (fault == "NXDOMAIN")
        if fault == "in authority":
            message.answer, message.authority = [], message.answer
        if fault == "other zone":
            message.answer = [primary.soa(zone=".")]
        yield message.to_wire()

    primary.script[SOA] = reply
    await trio.sleep(98)
    assert node.serial() == 5
    await trio.sleep(1.1)
    assert node.serial() is None


async def test_an_ixfr_that_says_up_to_date_renews(autojump_clock, world):
    primary = Puppet(world, offers=1000)
    node = await follow(world, primary)
    primary.offers = 5000
    primary.script[SOA] = lambda request: iter([primary.say(request, primary.soa(2), option=False)])
    primary.script[IXFR] = lambda request: iter([primary.say(request, primary.soa(1))])
    node.notify(primary.ip)
    await trio.sleep(0.9)
    assert (node.serial(), node.timer(), node.status().state) == (1, 4999, "retrying")


@pytest.mark.parametrize(("rcode", "drops_edns"), [(1, True), (4, True), (2, False), (None, False)])
async def test_only_formerr_and_notimp_make_us_ask_without_edns(autojump_clock, world, rcode, drops_edns):
    primary = Puppet(world)
    node = await follow(world, primary)

    def reply(request):
        if not request.edns:
            yield from primary.usual(request)
        elif rcode:
            yield Message(request.id, 0x8000, rcode=rcode).to_wire()[:4] + request.to_wire()[4:12]

    primary.script = dict.fromkeys((SOA, IXFR, AXFR), reply)
    primary.serial = 2
    node.notify(primary.ip)
    await trio.sleep(60)
    assert node.serial() == (2 if drops_edns else 1)
    assert any(request.edns is None for _, request in primary.asked) == drops_edns


async def test_a_primary_with_little_time_hides_none_with_more(autojump_clock, world):
    node = await follow(world, Puppet(world, offers=20), Puppet(world, "192.0.2.2", offers=9000))
    assert node.timer() >= 8998


@pytest.mark.parametrize("expire", [1, 3, 100])
async def test_it_refreshes_before_the_deadline_whatever_refresh_says(autojump_clock, world, expire):
    node = await follow(world, Puppet(world, refresh=HOUR, expire=expire))
    for _ in range(100):
        await trio.sleep(expire / 9)
        assert node.serial() == 1


async def test_refresh_is_kept_to_and_jitter_only_shortens_it(autojump_clock, world):
    primary = Puppet(world, offers=WEEK)
    await follow(world, primary)
    await trio.sleep(20 * HOUR)
    times = [when for when, _ in primary.asked]
    gaps = {later - earlier for earlier, later in pairwise(times)}
    assert len(gaps) > 10
    assert 0.9 * HOUR <= min(gaps) <= max(gaps) <= HOUR + 0.1


async def test_retries_back_off_up_to_the_soa_field(autojump_clock, world):
    primary = Puppet(world, retry=60)
    node = await follow(world, primary)
    primary.script[SOA] = lambda request: iter([primary.say(request, rcode=2)])
    primary.asked.clear()
    node.notify(primary.ip)
    await trio.sleep(400)
    times = [when for when, _ in primary.asked]
    for earlier, later, most in zip(times, times[1:], [1, 2, 4, 8, 16, 32, 60, 60, 60], strict=False):
        assert 0.9 * most <= later - earlier <= most + 0.1
    assert "SERVFAIL" in node.status().error


async def test_the_deadline_survives_a_crash_and_downtime_counts(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=100)
    node = await follow(world, primary)
    await trio.sleep(500)
    left = node.timer()
    await node.kill()
    silence(world, primary)
    await trio.sleep(40)
    await node.start()
    assert node.timer() == left - 40 > 40


async def test_a_marked_remote_renews_nothing_without_the_option(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=100)
    node = await follow(world, "nsd", extra=f'[remotes.nsd]\naddress = "{primary.ip}"\nrequire_expire = true\n')
    await trio.sleep(50)
    primary.serial = 2
    await trio.sleep(48)
    assert node.serial() == 2
    await trio.sleep(2)
    assert node.serial() is None
    assert "require_expire" in node.status().error


async def test_in_the_last_two_seconds_only_those_who_ask_for_the_timer_get_the_zone(autojump_clock, world):
    primary = Puppet(world, expire=10)
    node = await follow(world, primary)
    silence(world, primary)

    def rcodes():
        questions = [
            Message(question=Question(wire("example."), AXFR), edns=e) for e in (None, Edns(options=((9, b""),)))
        ]
        return [node.tell(question, stream=True)[0].rcode for question in questions]

    await trio.sleep(6.9)
    assert rcodes() == [0, 0]
    await trio.sleep(0.2)
    assert rcodes() == [5, 0]


async def test_a_zone_that_arrives_with_no_time_left_is_retried_soon(autojump_clock, world):
    primary = Puppet(world, offers=0)
    node = await follow(world, primary)
    assert (node.serial(), "no time left" in node.status().error) == (None, True)
    primary.offers = 500
    await trio.sleep(3)
    assert node.serial() == 1


async def test_an_expired_zone_takes_no_older_serial_that_is_dead_too(autojump_clock, world):
    primary = Puppet(world, serial=5, expire=10)
    node = await follow(world, primary)
    primary.serial, primary.offers = 3, 0
    await trio.sleep(60)
    assert (node.status().state, node.status().serial) == ("expired", 5)


async def test_a_newer_serial_announced_with_the_old_zone_sent_renews_nothing(autojump_clock, world):
    primary = Puppet(world, refresh=2, retry=1, expire=16)
    node = await follow(world, primary)
    primary.script[SOA] = lambda request: iter([primary.say(request, primary.soa(2))])
    await trio.sleep(15.1)
    assert node.serial() is None


async def test_a_first_transfer_without_the_option_needs_an_soa_reply(autojump_clock, world):
    primary = Puppet(world, offers=30)
    primary.script = {AXFR: lambda request: primary.usual(request, option=False), SOA: lambda _: iter([])}
    node = await follow(world, primary)
    await trio.sleep(10)
    assert node.serial() is None
    del primary.script[SOA]
    await trio.sleep(10)
    assert 0 < node.timer() < 30


async def test_a_zone_with_a_very_short_life_is_still_handed_out(autojump_clock, world):
    node = await follow(world, Puppet(world, expire=2))
    assert node.tell(Message(question=Question(wire("example."), AXFR)), stream=True)[0].rcode == 0
