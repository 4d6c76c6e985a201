"""A primary that is slow, or stalls, holds up neither the zone's other primaries nor other zones."""

import trio

from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.store.stores import wire


def stall(primary, request):
    yield primary.say(request, primary.soa(zone=request.question.name), a("www"))
    yield 1000


async def test_a_connection_that_is_held_open_unread_is_not_waited_on(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    primary.script[AXFR] = primary.script[IXFR] = lambda request: iter([*primary.usual(request), 1000])
    node = await follow(world, primary)
    primary.serial = 2
    node.notify(primary.ip)
    await trio.sleep(1.5)
    assert node.serial() == 2


async def test_a_stalled_transfer_gives_way_to_another_primary(autojump_clock, world):
    staller, good = Puppet(world, refresh=2, expire=8), Puppet(world, "192.0.2.2", refresh=2, expire=8)
    node = await follow(world, staller, good)
    staller.script[AXFR] = staller.script[IXFR] = lambda request: stall(staller, request)
    staller.serial = good.serial = 2
    await trio.sleep(6.9)
    assert node.serial() == 2
    staller.serial = good.serial = 3
    await trio.sleep(2)
    assert node.serial() == 3


async def test_another_primary_renews_while_a_transfer_is_under_way(autojump_clock, world):
    slow, good = Puppet(world, refresh=6, expire=12), Puppet(world, "192.0.2.2", refresh=6, expire=12)
    node = await follow(world, slow, good)
    slow.script[IXFR] = lambda request: iter([slow.say(request, slow.soa(), a("x")), 9, slow.say(request, slow.soa())])
    slow.serial = 2
    await trio.sleep(12)
    assert node.serial() == 1
    await trio.sleep(3)
    assert node.serial() == 2


async def test_a_slow_primary_with_a_newer_serial_is_heard_for_every_zone(autojump_clock, world):
    fast, slow = Puppet(world, refresh=10), Puppet(world, "192.0.2.2", refresh=10)
    zones = [f"z{n}.example." for n in range(20)]
    node = await follow(world, fast, slow, zones=zones)
    slow.serial, travel = 2, world.travel

    async def dawdle(one, other):
        await trio.sleep(0.7 * (other == slow.ip))
        await travel(one, other)

    world.travel = dawdle
    await trio.sleep(25)
    assert {node.serial(zone) for zone in zones} == {2}


async def test_stalled_zones_leave_room_for_a_good_one(autojump_clock, world):
    primary, good = Puppet(world), wire("example.")
    primary.script[AXFR] = lambda r: primary.usual(r) if r.question.name == good else stall(primary, r)
    node = await follow(world, primary, zones=["example.", *[f"z{n}.example." for n in range(40)]])
    await trio.sleep(60)
    for serial in 2, 3, 4:
        primary.serial = serial
        node.notify(primary.ip)
        await trio.sleep(0.5)
        assert node.serial() == serial
        await trio.sleep(17)


async def test_a_primary_that_is_slow_to_begin_is_heard_out_the_second_time(autojump_clock, world):
    primary = Puppet(world)
    primary.script[AXFR] = lambda request: iter([12, *primary.usual(request)])
    node = await follow(world, primary)
    for _ in range(30):
        node.notify(primary.ip)
        await trio.sleep(1)
    assert node.serial() == 1


async def test_a_storm_of_notify_does_not_hammer_a_failing_primary(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.script[SOA] = lambda request: iter([primary.say(request, rcode=2)])
    for _ in range(200):
        node.notify(primary.ip)
        await trio.sleep(0.05)
    assert primary.count(SOA) < 15


async def test_an_axfr_that_follows_a_failed_ixfr_keeps_its_place_when_another_primary_starts(autojump_clock, world):
    busy, staller = Puppet(world, offers=9000), Puppet(world, "192.0.2.2", offers=9000)
    only_busy = '[zones."other."]\nprimaries = "192.0.2.1"\n[limits]\ntransfers_in_per_primary = 1\n'
    node = await follow(world, busy, staller, extra=only_busy)

    def takes_a_while(request):
        soa = busy.soa(zone="other.")
        yield from (busy.say(request, soa, a("www", zone="other.")), 3, busy.say(request, soa))

    def refuses_a_little_later(request):
        yield 0.3
        yield busy.say(request, rcode=5)

    busy.script[IXFR] = lambda r: takes_a_while(r) if r.question.name == wire("other.") else refuses_a_little_later(r)
    staller.script[IXFR] = staller.script[AXFR] = lambda request: stall(staller, request)
    busy.serial = staller.serial = 2
    node.notify(busy.ip)
    await trio.sleep(0.1)
    node.notify(busy.ip, "other.")
    await trio.sleep(3.6)
    assert (node.serial(), busy.count(IXFR)) == (2, 2)
