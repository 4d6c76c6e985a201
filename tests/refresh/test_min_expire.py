"""The floor under SOA expire."""

import pytest
import trio

from tests.simulation.puppet import HOUR, Puppet, follow

FLOOR = 'min_expire = "1h"'


@pytest.mark.parametrize(("offers", "lasts"), [(None, HOUR), (60, HOUR), (40, 40)])
async def test_it_lengthens_a_whole_interval_but_no_remainder(autojump_clock, world, offers, lasts):
    primary = Puppet(world, expire=60, offers=offers)
    node = await follow(world, primary, extra=FLOOR)
    await trio.sleep(2 * HOUR)
    await node.refresh()
    del world.hosts[primary.ip]
    await trio.sleep(lasts - 2)
    assert node.serial() == 1
    await trio.sleep(3)
    assert node.serial() is None


async def test_a_loop_of_secondaries_with_a_floor_still_dies(autojump_clock, world):
    primary = Puppet(world, expire=600, offers=600)
    one = await follow(world, primary, "192.0.2.101", extra=FLOOR)
    other = await follow(world, one, extra=FLOOR, ip="192.0.2.101")
    del world.hosts[primary.ip]
    await trio.sleep(HOUR - 60)
    assert (one.serial(), other.serial()) == (1, 1)
    await trio.sleep(61)
    assert (one.serial(), other.serial()) == (None, None)
