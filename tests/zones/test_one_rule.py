"""Rules that must come out the same on every path to them."""

import os
import time

import pytest
import trio

from tests.simulation.puppet import HOUR, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire

ORIGIN = wire(ZONE)
SHORT_LIVED = "@ 60 SOA ns admin 1 3600 1 4 60\n@ 60 NS ns\n"


async def change(node, primary, records):
    primary.serial, primary.records = primary.serial + 1, records
    node.notify(primary.ip)
    await trio.sleep(1)


async def rolled_back(world):
    primary = Puppet(world, expire=4)
    node = await follow(world, primary, extra='min_expire = "1h"')
    await change(node, primary, [a("new")])
    zone = node.zones.get(ORIGIN)
    await node.versions.rollback(zone, node.versions.history(zone)[-1].step, dry_run=False)
    return node


async def accepted(world):
    primary = Puppet(world, expire=4)
    node = await follow(world, primary, extra='min_expire = "1h"\nmax_shrink = 10')
    await change(node, primary, [])
    await node.versions.accept(node.zones.get(ORIGIN), 2)
    return node


async def seeded(world):
    (seed := world.folder / "seed").write_text(SHORT_LIVED)
    os.utime(seed, (time.time() - 60,) * 2)
    return await follow(world, "192.0.2.9", extra='min_expire = "1h"\nseed_file = "../seed"')


async def demoted(world):
    (world.folder / "zone").write_text(SHORT_LIVED)
    node = await world.node("192.0.2.100", f'[zones."{ZONE}"]\nfile = "../zone"')
    await trio.sleep(1)
    await node.reload(f'[zones."{ZONE}"]\nprimaries = "192.0.2.9"\nmin_expire = "1h"')
    return node


@pytest.mark.parametrize("way", [rolled_back, accepted, seeded, demoted])
async def test_min_expire_counts_however_a_version_comes_to_be_served(autojump_clock, world, way):
    node = await way(world)
    assert HOUR - 70 < node.status().expires_in <= HOUR


async def by_reload(node, text):
    await node.reload(text)


async def by_start(node, text):
    await node.stop()
    node.text = text
    await node.start()


@pytest.mark.parametrize("apply", [by_reload, by_start])
@pytest.mark.parametrize(
    ("old", "new", "stays"),
    [
        ("", "", True),
        ("max_shrink = 10", 'max_shrink = 10\nnotify = "192.0.2.7"', True),
        ("max_shrink = 10", "", False),
        ("max_shrink = 10", "max_shrink = 90", False),
        ("max_shrink = 10", 'max_shrink = 10\nverify_zonemd = "required"', False),
        ('["192.0.2.1"]', '["192.0.2.2"]', False),
    ],
)
async def test_a_version_stays_kept_back_only_under_the_settings_that_judged_it(
    autojump_clock, world, apply, old, new, stays
):
    primary = Puppet(world)
    node = await follow(world, primary, extra="max_shrink = 10")
    await change(node, primary, [])
    assert node.status().waiting_serial == 2
    del world.hosts[primary.ip]
    await apply(node, node.text.replace(old, new))
    assert node.status().waiting_serial == (2 if stays else None)
