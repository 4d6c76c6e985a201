"""What a zone goes on asking for, and how often."""

import pytest
import trio

from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow


def refuse(primary, *rtypes, rcode=5):
    for rtype in rtypes:
        primary.script[rtype] = lambda request: iter([primary.say(request, rcode=rcode)])


async def test_failing_primaries_are_spared_just_before_the_deadline_too(autojump_clock, world):
    primaries = [Puppet(world, f"192.0.2.{last}", refresh=10, retry=5, expire=60) for last in (1, 2, 3, 4)]
    node = await follow(world, *primaries)
    for primary in primaries:
        refuse(primary, SOA, rcode=2)
    await trio.sleep(50)
    before = sum(primary.count(SOA) for primary in primaries)
    await trio.sleep(8.9)
    assert node.serial() == 1
    assert sum(primary.count(SOA) for primary in primaries) - before <= 16


async def test_a_primary_that_recovers_in_the_last_second_saves_the_zone(autojump_clock, world):
    primaries = [Puppet(world, f"192.0.2.{last}", refresh=10, retry=5, expire=60) for last in (1, 2, 3, 4)]
    node = await follow(world, *primaries)
    for primary in primaries:
        refuse(primary, SOA, rcode=2)
    await trio.sleep(node.status().expires_in - 1)
    primaries[2].script.clear()
    await trio.sleep(1.01)
    assert node.serial() == 1


@pytest.mark.parametrize(("removed", "state"), [("192.0.2.2", "current"), ("192.0.2.3", "retrying")])
@pytest.mark.parametrize("is_down", [False, True])
async def test_a_serial_is_forgotten_with_the_primary_that_showed_it(autojump_clock, world, removed, state, is_down):
    good, stray, third = (Puppet(world, f"192.0.2.{last}") for last in (1, 2, 3))
    node = await follow(world, good, stray, third)
    stray.serial = 9
    refuse(stray, IXFR, AXFR, *[SOA] * is_down)
    node.notify(stray.ip, serial=9)
    await trio.sleep(5)
    assert node.status().state == "retrying"
    await node.reload(node.text.replace(f', "{removed}"', ""))
    await trio.sleep(5)
    assert node.status().state == state


async def test_versions_that_are_kept_back_do_not_replace_each_other_for_ever(autojump_clock, world):
    newer, older = (Puppet(world, f"192.0.2.{last}", serial=5, refresh=5, retry=2, expire=20) for last in (1, 2))
    newer.records = older.records = [a(f"h{number}") for number in range(50)]
    node = await follow(world, newer, older, extra="max_shrink = 50\n")
    newer.serial, older.serial, newer.records, older.records = 6, 4, [], []
    await trio.sleep(40)
    transfers = [primary.count(AXFR) + primary.count(IXFR) for primary in (newer, older)]
    await trio.sleep(60)
    assert [primary.count(AXFR) + primary.count(IXFR) for primary in (newer, older)] == transfers
    assert "serial 6 is kept back" in node.status().error
    older.serial, older.records = 3, [a(f"h{number}") for number in range(40)]
    newer.script[SOA] = lambda request: iter([newer.say(request, rcode=2)])
    await trio.sleep(5)
    assert node.serial() == 3
